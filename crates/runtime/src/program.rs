//! One configured server, from which processes or containers are started.

use std::collections::HashMap;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tollhouse_config::{Environment, HostRule, Permissions, Runtime, Server};
use tollhouse_net::Duplex;

use crate::container::{self, Engine};
use crate::egress::{Gate, Opener, Policy, Refusal};
use crate::error::{Explain, Result, fail};
use crate::mounts::Mounts;
use crate::publish::Publisher;
use crate::{Error, Process, Processes, Recipe, sandbox};

/// How long an engine's forwarder takes to hang up when nothing listens behind it.
const HANG_UP_TIME: Duration = Duration::from_millis(100);

pub struct Program {
    pub(crate) name: String,
    pub(crate) server: Server,
    pub(crate) permissions: Permissions,
    pub(crate) processes: Processes,
    pub(crate) reporter: Reporter,
    pub(crate) gate: Arc<Gate>,
    /// Held by the copy whose container is called after the server. When that has gone, the next takes it.
    pub(crate) container_name: Mutex<()>,
    prepared: Mutex<Option<Arc<Prepared>>>,
    publisher: Publisher,
}

/// Takes a line about a pull, a build or an installation, and whether it is a mere detail.
type Progress = Arc<dyn Fn(&str, bool) + Send + Sync>;

#[derive(Clone)]
pub struct Reporter {
    pub progress: Progress,
    pub refusal: Arc<dyn Fn(Refusal) + Send + Sync>,
}

enum Prepared {
    Container(container::Prepared),
    Sandbox(sandbox::Prepared),
}

/// The way to the ports of one running server.
#[derive(Clone)]
pub enum Route {
    None,
    Relay(Opener),
    /// It shares this machine's network.
    Loopback,
    /// The engine forwards a port of this machine's loopback to each of the server's.
    Forwarded(Arc<HashMap<u16, u16>>),
}

impl Program {
    pub fn new(name: &str, server: &Server, processes: &Processes, reporter: Reporter) -> Arc<Self> {
        let permissions = permissions_of(server);
        let settings = server
            .args
            .iter()
            .map(String::as_str)
            .chain(server.env.values().map(tollhouse_config::Secret::expose));
        let own_ports =
            server.port.into_iter().chain(server.publish.iter().map(|published| published.inside));
        Arc::new(Self {
            name: name.to_owned(),
            gate: Gate::new(
                Policy::new(&permissions, settings),
                own_ports.collect(),
                reporter.refusal.clone(),
            ),
            server: server.clone(),
            permissions,
            processes: processes.clone(),
            reporter,
            container_name: Mutex::default(),
            prepared: Mutex::default(),
            publisher: Publisher::default(),
        })
    }

    /// Pulls, builds or installs what is not there yet, or with `is_fresh` a package in any case. It gives the
    /// engine that will run the server, unless the sandbox will.
    pub async fn prepare(self: &Arc<Self>, is_fresh: bool) -> Result<Option<Engine>> {
        Ok(match &*self.prepared(is_fresh).await? {
            Prepared::Container(prepared) => Some(prepared.engine.clone()),
            Prepared::Sandbox(_) => None,
        })
    }

    pub async fn start(self: &Arc<Self>) -> Result<Process> {
        if !self.server.is_isolated() {
            return self.processes.spawn(&self.server);
        }
        self.publisher.listen(&self.server.publish)?;
        let prepared = self.prepared(false).await?;
        let covers = Mounts::of(&self.permissions)?.covers();
        let started = match &*prepared {
            Prepared::Container(prepared) => container::start(self, prepared).await,
            Prepared::Sandbox(prepared) => sandbox::start(self, prepared).await,
        };
        match &started {
            Ok(process) => {
                self.publisher.add(&process.route);
                let progress = self.reporter.progress.clone();
                process.running.stop_after(async move {
                    let path = covers.lifted().await;
                    progress(
                        &format!(
                            "It is started anew, to hide {} again, which has been replaced",
                            path.display()
                        ),
                        false,
                    );
                });
            }
            // The image or the engine may have gone.
            Err(_) => *self.prepared.lock().await = None,
        }
        started
    }

    /// It goes on if the caller gives up, or a slow download would never end.
    async fn prepared(self: &Arc<Self>, is_fresh: bool) -> Result<Arc<Prepared>> {
        let program = self.clone();
        let work = async move {
            let mut known = program.prepared.lock().await;
            if let Some(prepared) = known.as_ref().filter(|_| !is_fresh) {
                return Ok(prepared.clone());
            }
            Ok(known.insert(Arc::new(Box::pin(program.prepare_anew(is_fresh)).await?)).clone())
        };
        let done = self
            .processes
            .keepers
            .spawn(self.processes.stopping.clone().run_until_cancelled_owned(work))
            .await;
        done.ok().flatten().unwrap_or_else(|| fail!("it was not started, since the gateway is stopping"))
    }

    async fn prepare_anew(self: &Arc<Self>, is_fresh: bool) -> Result<Prepared> {
        let Server { image, runtime, build, .. } = &self.server;
        let recipe = Recipe::of(&self.server)?;
        if image.is_some() && *runtime != Runtime::Sandbox {
            let needs_engine = *runtime != Runtime::Auto
                || recipe.is_none()
                || build.base_image.is_some()
                || !build.packages.is_empty()
                || self.permissions.privileged
                || !cfg!(target_os = "linux");
            match Engine::find(*runtime).await {
                Ok(engine) => {
                    return Ok(Prepared::Container(
                        container::prepare(self, engine, recipe, is_fresh).await?,
                    ));
                }
                Err(missing) if needs_engine => return Err(missing),
                Err(_) => self.say("No container engine was found, so it runs in the sandbox"),
            }
        }
        Ok(Prepared::Sandbox(sandbox::prepare(self, recipe, is_fresh).await?))
    }

    pub(crate) fn say(&self, line: &str) {
        (self.reporter.progress)(line, false);
    }

    /// What it is told of how to serve, and then what was declared.
    pub(crate) fn variables(&self, gate: Option<&Gate>) -> Vec<(String, String)> {
        let transport = self.server.transport_name();
        let mut variables = gate.map(Gate::proxy_variables).unwrap_or_default();
        variables.push(("MCP_TRANSPORT".into(), transport.into()));
        if let Some(port) = self.server.port {
            variables.extend(["MCP_PORT", "FASTMCP_PORT"].map(|name| (name.to_owned(), port.to_string())));
        }
        variables.retain(|(name, _)| !self.server.env.contains_key(name));
        variables
            .extend(self.server.env.iter().map(|(name, value)| (name.clone(), value.expose().to_owned())));
        variables
    }
}

impl Route {
    pub async fn dial(&self, port: u16) -> io::Result<Box<dyn Duplex>> {
        let outside = match self {
            Self::Relay(relay) => return relay.dial(port).await,
            Self::Loopback => Some(port),
            Self::Forwarded(ports) => ports.get(&port).copied(),
            Self::None => None,
        };
        let stream =
            TcpStream::connect((Ipv4Addr::LOCALHOST, outside.ok_or(io::ErrorKind::NotConnected)?)).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }

    pub async fn is_listening(&self, port: u16) -> bool {
        let Ok(mut stream) = self.dial(port).await else { return false };
        !matches!(self, Self::Forwarded(_))
            || tokio::time::timeout(HANG_UP_TIME, tokio::io::AsyncReadExt::read_u8(&mut stream))
                .await
                .is_err()
    }
}

pub(crate) fn permissions_of(server: &Server) -> Permissions {
    server
        .permissions
        .clone()
        .unwrap_or_else(|| Permissions { hosts: vec![HostRule::ANY], ..Permissions::default() })
}

/// A folder below the state folder, which only this user can enter.
pub(crate) fn kept_folder(name: &str) -> Result<PathBuf> {
    use std::os::unix::fs::DirBuilderExt;
    let state = Environment::of_process().state_folder();
    let folder =
        state.ok_or_else(|| Error("there is no state folder; set TOLLHOUSE_HOME or HOME".into()))?.join(name);
    let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder);
    made.and_then(|()| folder.canonicalize()).explain(format_args!("cannot use {}", folder.display()))
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.explain("it was interrupted")?
}
