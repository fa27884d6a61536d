//! A helper that removes this process's containers if it dies without doing so.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::process::{Child, Command};

use super::Engine;
use crate::error::{Explain, Result};
use crate::{INTERNAL, own_command};

pub(super) const OWNER: &str = "tollhouse-owner";
/// For a container that the engine was still creating.
const AFTERMATH: Duration = Duration::from_secs(2);

static SWEEPERS: Mutex<BTreeMap<PathBuf, Weak<Sweeper>>> = Mutex::new(BTreeMap::new());

/// Each container holds it, and dropping the last hold ends the helper.
pub(super) struct Sweeper {
    pub(super) owner: String,
    _helper: Child,
}

impl Sweeper {
    pub(super) fn of(engine: &Engine) -> Result<Arc<Self>> {
        let mut sweepers = SWEEPERS.lock();
        if let Some(running) = sweepers.get(&engine.socket).and_then(Weak::upgrade) {
            return Ok(running);
        }
        let owner = uuid::Uuid::new_v4().simple().to_string();
        let mut command = Command::from(own_command().explain("cannot find this program")?);
        command
            .args([INTERNAL, "sweep"])
            .arg(&engine.socket)
            .arg(format!("{OWNER}={owner}"))
            .env_clear()
            .process_group(0);
        let helper = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        let sweeper = Arc::new(Self {
            owner,
            _helper: helper.explain("cannot start the helper that removes containers")?,
        });
        sweepers.insert(engine.socket.clone(), Arc::downgrade(&sweeper));
        Ok(sweeper)
    }
}

pub(crate) async fn sweep_when_orphaned(socket: &str, label: &str) -> Result<ExitCode> {
    let _ = std::io::stdin().read(&mut [0]);
    let engine = Engine::connect("", socket.as_ref()).await?;
    let _ = engine.sweep(label).await;
    tokio::time::sleep(AFTERMATH).await;
    engine.sweep(label).await.map(|()| ExitCode::SUCCESS)
}
