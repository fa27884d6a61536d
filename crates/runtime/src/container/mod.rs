//! Runs a server as a container. An isolated one shares the empty network of a second container, the relay.

mod dockerfile;
mod engine;
mod images;
mod relay_image;
mod settings;
mod sweeper;

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::pin::{Pin, pin};
use std::process::ExitStatus;
use std::sync::Arc;

use bollard::container::LogOutput;
use bollard::errors::Error as EngineError;
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::{
    AttachContainerOptions, CreateContainerOptions, KillContainerOptions, RenameContainerOptions,
};
use futures_util::StreamExt;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::sync::oneshot;
use tokio::time::timeout;

pub use self::dockerfile::dockerfile;
pub use self::engine::Engine;
use self::engine::{cause, status};
use self::sweeper::Sweeper;
pub(crate) use self::sweeper::sweep_when_orphaned;
use crate::error::{Explain, Result, fail};
use crate::process::Keeper;
use crate::program::blocking;
use crate::tree::{LEAVING_TIME, TERMINATING_TIME};
use crate::{Process, Program, Recipe, Route};

/// Threads count too.
pub(crate) const MOST_PROCESSES: u16 = 2048;
const PIPE_SIZE: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct Prepared {
    pub(crate) engine: Engine,
    image: String,
    relay_image: Option<String>,
    user: Option<String>,
}

/// The containers of one running copy, the server last.
struct Containers {
    engine: Engine,
    /// Each one's id, and the name that it should have.
    all: Vec<(String, String)>,
}

struct Pipes {
    stdin: Pin<Box<dyn AsyncWrite + Send>>,
    stdout: DuplexStream,
    stderr: DuplexStream,
}

pub(crate) async fn prepare(
    program: &Program,
    engine: Engine,
    recipe: Option<Recipe>,
    is_fresh: bool,
) -> Result<Prepared> {
    let (reporter, mut user) = (&program.reporter, None);
    let mut image = program.server.image.clone().unwrap_or_default();
    if let Some(recipe) = &recipe {
        image = engine.build(recipe, &[], None, is_fresh, reporter).await?;
        user = if program.permissions.read.is_empty() && program.permissions.write.is_empty() {
            None
        } else {
            owner_of_files(&engine).await
        };
    } else {
        engine.pull_if_missing(&image, reporter).await?;
    }
    let relay_image = match program.permissions.network {
        None => Some(relay_image::provide(&engine, reporter).await?),
        Some(_) => None,
    };
    Ok(Prepared { engine, image, relay_image, user })
}

/// Who a package runs as, so that it can use this user's files. Root's are not opened up in that way.
async fn owner_of_files(engine: &Engine) -> Option<String> {
    let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
    let options = engine.api.info().await.ok()?.security_options.unwrap_or_default();
    let is_rootless = options.iter().any(|option| option.contains("rootless"));
    (!user.is_root())
        .then(|| if is_rootless { "0:0".to_owned() } else { format!("{}:{}", user.as_raw(), group.as_raw()) })
}

pub(crate) async fn start(program: &Arc<Program>, prepared: &Prepared) -> Result<Process> {
    let (keeper, running) = program.processes.enter()?;
    let (started, outcome) = oneshot::channel();
    // In a task, so that a caller who gives up leaves nothing half made.
    tokio::spawn(keep(program.clone(), prepared.clone(), keeper, started));
    let (Pipes { stdin, stdout, stderr }, route) = outcome.await.explain("it was not started")??;
    Ok(Process { stdin: Box::new(stdin), stdout: Box::new(stdout), stderr: Box::new(stderr), route, running })
}

async fn keep(
    program: Arc<Program>,
    prepared: Prepared,
    keeper: Keeper,
    started: oneshot::Sender<Result<(Pipes, Route)>>,
) {
    let mut containers = Containers { engine: prepared.engine.clone(), all: Vec::new() };
    let sweeper = match Sweeper::of(&prepared.engine) {
        Ok(sweeper) => sweeper,
        Err(error) => return drop(started.send(Err(error))),
    };
    let mut name = program.container_name.try_lock().ok();
    let outcome = containers.start(program.clone(), prepared, &sweeper.owner, name.is_some()).await;
    if outcome.is_ok() {
        let _ = started.send(outcome);
        let inheriting = async {
            if name.is_none() {
                name = Some(program.container_name.lock().await);
                containers.take_names().await;
            }
            std::future::pending().await
        };
        keeper.exited.send_replace(tokio::select! {
            status = containers.attend(&keeper) => status,
            never = inheriting => never,
        });
        containers.remove().await;
    } else {
        containers.remove().await;
        let _ = started.send(outcome);
    }
}

impl Containers {
    async fn start(
        &mut self,
        program: Arc<Program>,
        prepared: Prepared,
        owner: &str,
        is_named: bool,
    ) -> Result<(Pipes, Route)> {
        let (own, relay_image, label) = (program.clone(), prepared.relay_image.clone(), owner.to_owned());
        let mut body = blocking(move || settings::of_server(&own, &prepared, &label)).await?;
        let mut route = None;
        if let Some(image) = relay_image {
            let (id, mut pipes) = self
                .run(
                    &format!("{}-egress", program.name),
                    is_named,
                    settings::of_relay(&program, &image, owner),
                )
                .await?;
            match program.gate.attend(tokio::io::join(pipes.stdout, pipes.stdin)).await {
                Ok(relay) => route = Some(Route::Relay(relay)),
                Err(error) => {
                    let mut said = String::new();
                    let _ = timeout(LEAVING_TIME, pipes.stderr.read_to_string(&mut said)).await;
                    fail!("{error}. {said:.300}");
                }
            }
            body.host_config.get_or_insert_default().network_mode = Some(format!("container:{id}"));
        }
        let (id, pipes) = self.run(&program.name, is_named, body).await?;
        Ok(match route {
            Some(route) => (pipes, route),
            None if program.permissions.network.as_deref() == Some("host") => (pipes, Route::Loopback),
            None => (pipes, Route::Forwarded(Arc::new(self.forwarded_ports(&id).await.unwrap_or_default()))),
        })
    }

    /// Its name gets a suffix while another copy has it, or if it is someone else's.
    async fn run(
        &mut self,
        name: &str,
        is_named: bool,
        body: ContainerCreateBody,
    ) -> Result<(String, Pipes)> {
        let api = &self.engine.api;
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"_.-".contains(c), "-");
        let create = |name| {
            api.create_container(
                Some(CreateContainerOptions { name: Some(name), ..Default::default() }),
                body.clone(),
            )
        };
        let suffixed = format!("mcp-{name}-{:.8}", uuid::Uuid::new_v4().simple().to_string());
        let created = match create(if is_named { name.clone() } else { suffixed.clone() }).await {
            Err(error) if is_named && status(&error).is_some() => create(suffixed).await,
            created => created,
        };
        let id = created.map_err(cause).explain("cannot create its container")?.id;
        self.all.push((id.clone(), name));
        let all = AttachContainerOptions {
            detach_keys: Some(String::new()),
            logs: false,
            stream: true,
            stdin: true,
            stdout: true,
            stderr: true,
        };
        let mut attached = api
            .attach_container(&id, Some(all))
            .await
            .map_err(cause)
            .explain("cannot attach to its container")?;
        let ((mut to_stdout, stdout), (mut to_stderr, stderr)) =
            (tokio::io::duplex(PIPE_SIZE), tokio::io::duplex(PIPE_SIZE));
        tokio::spawn(async move {
            while let Some(Ok(output)) = attached.output.next().await {
                let pipe =
                    if matches!(output, LogOutput::StdErr { .. }) { &mut to_stderr } else { &mut to_stdout };
                // Nobody may be reading this one.
                let _ = pipe.write_all(&output.into_bytes()).await;
            }
        });
        api.start_container(&id, None).await.map_err(cause).explain("cannot start its container")?;
        Ok((id, Pipes { stdin: attached.input, stdout, stderr }))
    }

    async fn take_names(&self) {
        for (id, name) in &self.all {
            let _ = self.engine.api.rename_container(id, RenameContainerOptions { name: name.clone() }).await;
        }
    }

    async fn forwarded_ports(&self, id: &str) -> Option<HashMap<u16, u16>> {
        let ports = self.engine.api.inspect_container(id, None).await.ok()?.network_settings?.ports?;
        let pairs = ports.into_iter().filter_map(|(inside, outside)| {
            Some((
                inside.strip_suffix("/tcp")?.parse().ok()?,
                outside?.first()?.host_port.as_ref()?.parse().ok()?,
            ))
        });
        Some(pairs.collect())
    }

    /// Returns when the server has ended, or has had its time to.
    async fn attend(&self, keeper: &Keeper) -> Option<ExitStatus> {
        let (api, id) = (&self.engine.api, &self.all.last()?.0);
        let mut ended = pin!(async {
            match api.wait_container(id, None).next().await? {
                Err(EngineError::DockerContainerWaitError { code, .. }) => {
                    Some(ExitStatus::from_raw(i32::try_from(code).ok()? << 8))
                }
                // Podman also gives 0 for a container that was removed before it looked.
                _ => None,
            }
        });
        if let Some(status) = keeper.stop.run_until_cancelled(&mut ended).await {
            return status;
        }
        if let Ok(status) = timeout(LEAVING_TIME, &mut ended).await {
            return status;
        }
        let _ = api.kill_container(id, Some(KillContainerOptions { signal: "SIGTERM".to_owned() })).await;
        timeout(TERMINATING_TIME, ended).await.ok()?
    }

    async fn remove(&self) {
        for (id, _) in self.all.iter().rev() {
            if let Err(error) = self.engine.remove(id).await {
                tracing::warn!("{error}");
            }
        }
    }
}
