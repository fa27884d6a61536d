//! The first process inside. When it ends, the kernel ends all the others.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};

use rustix::process::{Pid, WaitOptions, getpid, wait};

use super::outer::exit_code;
use super::plan::Plan;
use super::{confine, filesystem, launch};
use crate::Error;
use crate::error::{Explain, Result, fail};

pub(crate) fn run() -> Result<ExitCode> {
    let (mut gateway, stdin) = launch::take_over().explain("only the gateway starts a sandbox")?;
    let Ok(plan) = read_plan(&gateway) else { return Ok(ExitCode::FAILURE) };
    let started = start(&plan, stdin);
    launch::give_verdict(&gateway, started.as_ref().err());
    let Ok(server) = started else { return Ok(ExitCode::FAILURE) };
    drop(plan);
    std::thread::spawn(move || {
        let _ = gateway.read(&mut [0]);
        std::process::exit(1);
    });
    loop {
        // Orphans become this process's children too.
        match rustix::io::retry_on_intr(|| wait(WaitOptions::empty()))
            .explain("cannot wait for the server")?
        {
            Some((ended, status)) if ended == server => {
                return Ok(exit_code(ExitStatus::from_raw(status.as_raw())));
            }
            _ => {}
        }
    }
}

fn read_plan(mut gateway: &UnixStream) -> io::Result<Plan> {
    let mut length = [0; 4];
    gateway.read_exact(&mut length)?;
    Ok(serde_json::from_reader(io::BufReader::new(gateway.take(u32::from_be_bytes(length).into())))?)
}

fn start(plan: &Plan, stdin: OwnedFd) -> Result<Pid> {
    let Some((program, args)) = plan.command.split_first().filter(|_| getpid().is_init()) else {
        fail!("only the gateway starts a sandbox")
    };
    filesystem::build(plan)?;
    confine::to_plan(plan)?;
    let mut command = Command::new(program);
    command.args(args).env_clear().envs(plan.variables.iter().cloned()).current_dir(&plan.cwd).stdin(stdin);
    let server = command.spawn().map_err(|cause| {
        Error(format!(
            "`{program}` cannot be started in the sandbox: {cause}; add what it needs to `permissions.read`"
        ))
    })?;
    Ok(Pid::from_child(&server))
}
