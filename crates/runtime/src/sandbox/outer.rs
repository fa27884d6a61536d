//! The process that makes the namespaces. It stays outside that of the processes, where the server cannot see it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use nix::sched::{CloneFlags, unshare};
use rustix::process::{getegid, geteuid};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, configure_capability_in_ambient_set, set_capabilities,
};

use tokio::signal::unix::{SignalKind, signal};

use super::{confine, launch};
use crate::error::{Explain, Result};
use crate::internal::block_on;
use crate::{Error, INTERNAL, own_command, relay};

pub(super) const REMEDY: &str =
    "allow unprivileged user namespaces (the manual's page on isolation says how), or use a container engine";

pub(crate) fn run(is_isolated: bool) -> Result<ExitCode> {
    close_inherited_files().explain("cannot list the open files")?;
    let (line, of_init) = launch::take_over().explain("only the gateway starts a sandbox")?;
    let of_init = UnixStream::from(of_init);
    if let Err(cause) = enter_namespaces(is_isolated) {
        let error = Error(format!(
            "the sandbox cannot be made, since this system gives no namespaces: {cause}; {REMEDY}"
        ));
        launch::give_verdict(&of_init, Some(&error));
        return Err(error);
    }
    // No thread can be started from here on.
    block_on(async {
        // The signal is for the server, and this process has to outlast it.
        let _caught = signal(SignalKind::terminate()).explain("cannot catch signals")?;
        let spawn = || {
            tokio::process::Command::from(own_command()?)
                .args([INTERNAL, "init"])
                .stdin(OwnedFd::from(of_init))
                .spawn()
        };
        let mut init = spawn().explain("cannot start the sandbox")?;
        confine::to_no_files().explain("cannot confine the relay")?;
        if is_isolated {
            tokio::spawn(relay::serve(launch::asynchronous(line).explain("cannot start the relay")?));
        }
        Ok(exit_code(init.wait().await.explain("cannot wait for the sandbox")?))
    })
}

/// As a shell gives it.
pub(super) fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Whatever started the gateway may have left some open, and each would be a way out.
fn close_inherited_files() -> io::Result<()> {
    let open = std::fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    for descriptor in open.filter(|descriptor| *descriptor > 2).collect::<Vec<i32>>() {
        // One of them was the listing's own.
        let _ = nix::unistd::close(descriptor);
    }
    Ok(())
}

fn enter_namespaces(is_isolated: bool) -> io::Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    let network = if is_isolated { CloneFlags::CLONE_NEWNET } else { CloneFlags::empty() };
    let others = CloneFlags::CLONE_NEWPID
        | CloneFlags::CLONE_NEWIPC
        | CloneFlags::CLONE_NEWUTS
        | CloneFlags::CLONE_NEWCGROUP;
    unshare(CloneFlags::CLONE_NEWUSER | network | others)?;
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    std::fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    rustix::system::sethostname(b"sandbox")?;
    // Only ambient ones outlast the start of `init`.
    let needed = [CapabilitySet::SYS_ADMIN, CapabilitySet::SETPCAP];
    set_capabilities(None, CapabilitySets { inheritable: needed[0] | needed[1], ..capabilities(None)? })?;
    for capability in needed {
        configure_capability_in_ambient_set(capability, true)?;
    }
    Ok(())
}
