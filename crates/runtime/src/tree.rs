//! Ends a process together with its descendants.

use std::process::ExitStatus;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpgid, kill_process_group, test_kill_process_group};
use tokio::process::Child;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// For a server to leave by itself when its input closes, which is how the protocol asks it to.
pub(crate) const LEAVING_TIME: Duration = Duration::from_millis(300);
pub(crate) const TERMINATING_TIME: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const MAX_DESCENDANTS: usize = 10_000;

/// Waits until `child` exits or is told to stop, and then leaves nothing of it.
pub(crate) async fn keep(
    mut child: Child,
    stop: &CancellationToken,
    exited: &watch::Sender<Option<ExitStatus>>,
) {
    let Some(leader) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) else { return };
    let mut groups = vec![leader];
    if stop.run_until_cancelled(child.wait()).await.is_none() {
        // Found now, since a descendant cannot be traced once its parent has gone.
        groups.extend(groups_led_by_descendants(leader));
        let _ = timeout(LEAVING_TIME, child.wait()).await;
    }
    signal(&groups, Signal::TERM);
    let _ = timeout(TERMINATING_TIME, async {
        exited.send_replace(child.wait().await.ok());
        // Processes that are not our children cannot be waited for.
        while groups.iter().any(|group| test_kill_process_group(*group).is_ok()) {
            sleep(POLL_INTERVAL).await;
        }
    })
    .await;
    signal(&groups, Signal::KILL);
    exited.send_replace(child.wait().await.ok());
}

fn signal(groups: &[Pid], signal: Signal) {
    for group in groups {
        // It fails when the group is already empty.
        let _ = kill_process_group(*group, signal);
    }
}

/// Browsers and the like are started in groups of their own. Only Linux has the files read here.
fn groups_led_by_descendants(root: Pid) -> Vec<Pid> {
    let mut family = vec![root];
    let mut next = 0;
    while let Some(parent) = family.get(next).filter(|_| next < MAX_DESCENDANTS) {
        let threads = std::fs::read_dir(format!("/proc/{}/task", parent.as_raw_nonzero()));
        for thread in threads.into_iter().flatten().flatten() {
            let children = std::fs::read_to_string(thread.path().join("children")).unwrap_or_default();
            family.extend(children.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)));
        }
        next += 1;
    }
    family.into_iter().skip(1).filter(|member| getpgid(Some(*member)) == Ok(*member)).collect()
}
