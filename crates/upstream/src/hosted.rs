//! A server that the gateway runs itself. If it speaks HTTP, one copy serves every link.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tollhouse_config as config;
use tollhouse_net::Tunnel;
use tollhouse_runtime::{Process, Processes, Program, Refusal, Reporter, Route};
use tollhouse_wire::{Era, Limits, Message, Piece};

use crate::connector::Context;
use crate::failure::Failure;
use crate::output::{note_output, read_lines};
use crate::request::CLIENT_INFO;
use crate::secrets::Secrets;

const LOOK_INTERVAL: Duration = Duration::from_millis(25);
/// For the last output to arrive once the process has ended.
const AFTERMATH: Duration = Duration::from_millis(500);

pub(crate) struct Hosted {
    name: String,
    pub(crate) program: Arc<Program>,
    secrets: Arc<Secrets>,
    service: tokio::sync::Mutex<Option<Service>>,
    /// That of the service, once it listens.
    route: Arc<Mutex<Route>>,
}

struct Service {
    route: Route,
    is_listening: bool,
    last_words: Arc<Mutex<VecDeque<String>>>,
    /// It ends when the process does, and says how.
    life: AbortOnDropHandle<String>,
}

impl Hosted {
    pub(crate) fn new(name: &str, config: &config::Server, context: &Context) -> Arc<Self> {
        let secrets = Arc::new(Secrets::of(config));
        let (own_name, own_secrets, on_refusal) =
            (name.to_owned(), secrets.clone(), context.on_refusal.clone());
        let refusal = Arc::new(move |refusal: Refusal| {
            on_refusal(&own_name, Refusal { host: own_secrets.hide(&refusal.host), ..refusal })
        });
        let own_name = name.to_owned();
        let progress = Arc::new(move |line: &str, is_detail| {
            if is_detail {
                tracing::debug!(server = own_name, "{line}")
            } else {
                tracing::info!(server = own_name, "{line}")
            }
        });
        Arc::new(Self {
            name: name.to_owned(),
            program: Program::new(name, config, &context.processes, Reporter { progress, refusal }),
            secrets,
            service: tokio::sync::Mutex::default(),
            route: Arc::new(Mutex::new(Route::None)),
        })
    }

    pub(crate) async fn start(&self) -> Result<Process, Failure> {
        Box::pin(self.program.start())
            .await
            .map_err(|error| Failure::Start(self.secrets.hide_certain(&error.to_string())))
    }

    pub(crate) fn tunnel(&self, port: u16) -> Tunnel {
        let route = self.route.clone();
        Box::new(move || {
            let route = route.lock().clone();
            Box::pin(async move { route.dial(port).await })
        })
    }

    /// Starts the service if it is not running, and waits until it listens.
    pub(crate) async fn serve(&self, port: u16) -> Result<(), Failure> {
        let mut held = self.service.lock().await;
        if held.as_ref().is_none_or(|service| service.life.is_finished()) {
            *held = Some(self.attend(self.start().await?));
        }
        let Some(service) = held.as_mut().filter(|service| !service.is_listening) else { return Ok(()) };
        tokio::select! {
            () = listening(&service.route, port) => {
                service.is_listening = true;
                *self.route.lock() = service.route.clone();
                Ok(())
            }
            cause = &mut service.life => {
                for line in service.last_words.lock().iter() {
                    tracing::warn!(server = self.name, "stderr: {line}");
                }
                Err(Failure::Start(format!("{} before it listened on port {port}", cause.unwrap_or_default())))
            }
        }
    }

    fn attend(&self, process: Process) -> Service {
        let Process { stdin, stdout, stderr, route, mut running } = process;
        let (name, secrets, last_words) =
            (self.name.clone(), self.secrets.clone(), Arc::<Mutex<_>>::default());
        let words = last_words.clone();
        let life = tokio::spawn(async move {
            let mut output = std::pin::pin!(futures_util::future::maybe_done(futures_util::future::join(
                note_output(stdout, &name, &secrets, &words),
                note_output(stderr, &name, &secrets, &words),
            )));
            let status = tokio::select! {
                status = running.exited() => status,
                () = async { (&mut output).await; std::future::pending().await } => None,
            };
            let _ = timeout(AFTERMATH, output).await;
            // Some servers leave when their input closes.
            drop(stdin);
            status.map_or("its process ended".to_owned(), |status| format!("its process ended ({status})"))
        });
        Service { route, is_listening: false, last_words, life: AbortOnDropHandle::new(life) }
    }
}

async fn listening(route: &Route, port: u16) {
    while !route.is_listening(port).await {
        sleep(LOOK_INTERVAL).await;
    }
}

/// Starts a server that has been asked to listen at its `port`, to see whether it answers on stdin instead.
pub async fn answers_on_stdio(
    name: &str,
    config: &config::Server,
    reporter: Reporter,
) -> Result<bool, String> {
    let (processes, secrets, last_words) = (Processes::default(), Secrets::of(config), Mutex::default());
    let trial = async {
        let process = Program::new(name, config, &processes, reporter)
            .start()
            .await
            .map_err(|error| secrets.hide_certain(&error.to_string()))?;
        let Process { mut stdin, stdout, stderr, route, running: _running } = process;
        let params = format!(
            r#"{{"protocolVersion":"{}","capabilities":{{}},"clientInfo":{CLIENT_INFO}}}"#,
            Era::Session.newest()
        );
        let _ = stdin
            .write_all(
                format!("{{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"initialize\",\"params\":{params}}}\n")
                    .as_bytes(),
            )
            .await;
        let _ = stdin.flush().await;
        let answered = tokio::sync::Notify::new();
        let answers = read_lines(stdout, 1 << 20, |piece| {
            if matches!(piece, Piece::Whole(line) if Message::parse(line.clone(), Limits::NONE).is_ok()) {
                answered.notify_one();
            }
        });
        tokio::select! {
            biased;
            () = answered.notified() => Ok(true),
            () = listening(&route, config.port.unwrap_or_default()) => Ok(false),
            _ = async { tokio::join!(answers, note_output(stderr, name, &secrets, &last_words)) } => Err("it ended at once".to_owned()),
        }
    };
    let silence = || {
        Err("it neither answers on stdin nor listens at the port in MCP_PORT; give `--transport` and `--target-port`".to_owned())
    };
    let outcome = timeout(config.start_timeout, Box::pin(trial)).await.unwrap_or_else(|_| silence());
    processes.shutdown().await;
    outcome.map_err(|cause| match Vec::from(last_words.into_inner()).join(" | ") {
        said if said.is_empty() => cause,
        said => format!("{cause}. It said: {said}"),
    })
}
