//! The gateway's side of a sandbox's start.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};
use tokio::net::unix::pipe;

use super::plan::Plan;
use crate::egress::{Gate, channel};
use crate::error::{Explain, Result, fail};
use crate::process::in_own_group;
use crate::{INTERNAL, Process, Processes, Route, own_command};

/// Without a `gate` it shares this machine's network. `held` is dropped when it has ended.
pub(super) async fn launch(
    processes: &Processes,
    plan: &Plan,
    gate: Option<&Arc<Gate>>,
    held: impl Send + 'static,
) -> Result<Process> {
    let (keeper, running) = processes.enter()?;
    let spawn = || -> io::Result<_> {
        let ((to_outer, of_outer), (to_init, of_init), (of_server, to_server)) =
            (UnixStream::pair()?, UnixStream::pair()?, io::pipe()?);
        hand_over(&to_outer, of_init)?;
        hand_over(&to_init, of_server)?;
        let mut command = tokio::process::Command::from(own_command()?);
        command.args([INTERNAL, "sandbox", if gate.is_some() { "isolated" } else { "shared" }]).env_clear();
        let stdin = pipe::Sender::from_owned_fd(to_server.into())?;
        let (to_outer, to_init) = (asynchronous(to_outer)?, asynchronous(to_init)?);
        Ok((in_own_group(&mut command).stdin(OwnedFd::from(of_outer)).spawn()?, stdin, to_outer, to_init))
    };
    let (child, stdin, to_outer, to_init) = spawn().explain("cannot start the sandbox")?;
    // `init` ends when this closes, and all inside with it, however the gateway goes.
    let (mut verdict, lifeline) = to_init.into_split();
    let lifeline = Arc::new(tokio::sync::Mutex::new(lifeline));
    let mut process = keeper.keep(child, Some(stdin), Route::Loopback, running, (lifeline.clone(), held))?;
    let mut lifeline = lifeline.lock().await;
    if let Some(gate) = gate {
        match gate.attend(to_outer).await {
            Ok(relay) => process.route = Route::Relay(relay),
            Err(error) => {
                let _ = tokio::io::AsyncWriteExt::shutdown(&mut *lifeline).await;
                return Err(channel::receive(&mut verdict).await.ok().flatten().map_or(error, crate::Error));
            }
        }
    }
    // If this fails, the verdict says why.
    let _ = channel::send(&mut *lifeline, plan).await;
    match channel::receive::<Option<String>>(&mut verdict).await {
        Ok(None) => Ok(process),
        Ok(Some(cause)) => fail!("{cause}"),
        Err(_) => fail!("the sandbox ended as it was being made; `tollhouse runtime check` tries it alone"),
    }
}

pub(super) fn asynchronous(stream: UnixStream) -> io::Result<tokio::net::UnixStream> {
    stream.set_nonblocking(true)?;
    tokio::net::UnixStream::from_std(stream)
}

fn hand_over(socket: &UnixStream, given: impl AsFd) -> io::Result<()> {
    let (mut space, given) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [given.as_fd()]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&given));
    rustix::net::sendmsg(socket, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())?;
    Ok(())
}

/// This process's stdin, which is a socket, and what was handed over on it.
pub(super) fn take_over() -> io::Result<(UnixStream, OwnedFd)> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(&socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let given = control.drain().find_map(|message| {
        if let RecvAncillaryMessage::ScmRights(mut all) = message { all.next() } else { None }
    });
    Ok((socket, given.ok_or(io::ErrorKind::InvalidInput)?))
}

/// Tells the gateway that the server runs, or why it does not.
pub(super) fn give_verdict(mut socket: &UnixStream, fault: Option<&crate::Error>) {
    let _ = channel::encode(&fault.map(ToString::to_string))
        .and_then(|message| io::Write::write_all(&mut socket, &message));
}
