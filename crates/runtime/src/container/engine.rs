//! Finds a container engine.

use std::collections::HashMap;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bollard::errors::Error as EngineError;
use bollard::query_parameters::{ListContainersOptions, RemoveContainerOptions};
use bollard::{API_DEFAULT_VERSION, Docker};
use serde_json::Value;
use tokio::time::{sleep, timeout};
use tollhouse_config::Runtime;

use crate::error::{Explain, Result, fail};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Until the head of an answer. A build sends its whole context first.
const REQUEST_SECONDS: u64 = 600;
const REMOVAL_ATTEMPTS: usize = 200;
const REMOVAL_PAUSE: Duration = Duration::from_millis(50);
pub(super) const AUXILIARY: &str = "toolhive-auxiliary";

/// Each with its variable and its usual sockets, in the order in which they are tried.
const ENGINES: [(Runtime, &str, &str, &[&str]); 3] = [
    (
        Runtime::Podman,
        "Podman",
        "TOOLHIVE_PODMAN_SOCKET",
        &[
            "/var/run/podman/podman.sock",
            "$XDG_RUNTIME_DIR/podman/podman.sock",
            "$HOME/.local/share/containers/podman/machine/podman.sock",
            "$TMPDIR/podman/*-api.sock",
        ],
    ),
    (
        Runtime::Docker,
        "Docker",
        "TOOLHIVE_DOCKER_SOCKET",
        &[
            "/var/run/docker.sock",
            "$HOME/.docker/run/docker.sock",
            "$HOME/.docker/desktop/docker.sock",
            "$HOME/.rd/docker.sock",
            "$HOME/.orbstack/run/docker.sock",
            "$XDG_RUNTIME_DIR/docker.sock",
        ],
    ),
    (Runtime::Colima, "Colima", "TOOLHIVE_COLIMA_SOCKET", &["$HOME/.colima/default/docker.sock"]),
];

#[derive(Clone)]
pub struct Engine {
    pub name: &'static str,
    pub socket: PathBuf,
    pub(super) api: Docker,
}

#[derive(Debug, PartialEq)]
struct Candidate {
    name: &'static str,
    socket: String,
    /// The variable that names it.
    named_by: Option<&'static str>,
}

impl Engine {
    pub async fn find(runtime: Runtime) -> Result<Self> {
        let mut faults = String::new();
        for Candidate { name, socket, named_by } in candidates(runtime, &|name| std::env::var(name).ok()) {
            let sockets = match named_by {
                Some(_) => vec![socket.into()],
                None => glob::glob(&socket)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .filter(|path| is_socket(path))
                    .collect(),
            };
            for socket in sockets {
                match Self::connect(name, &socket).await {
                    Ok(engine) => return Ok(engine),
                    Err(fault) => {
                        faults = format!(
                            "{faults} ({}{fault})",
                            named_by.map(|variable| format!("{variable}: ")).unwrap_or_default()
                        )
                    }
                }
            }
        }
        fail!(
            "no container engine was found{faults}; start Docker, Podman or Colima, or name its socket in TOOLHIVE_DOCKER_SOCKET. \
             On Linux, `npx://`, `uvx://` and `go://` also run without one, with `--runtime sandbox`"
        )
    }

    /// Whether a variable says where the engine is.
    pub fn is_named() -> bool {
        candidates(Runtime::Auto, &|name| std::env::var(name).ok())
            .iter()
            .any(|candidate| candidate.named_by.is_some())
    }

    pub async fn connect(name: &'static str, socket: &Path) -> Result<Self> {
        let what = socket.display();
        let api = Docker::connect_with_unix(&socket.to_string_lossy(), REQUEST_SECONDS, API_DEFAULT_VERSION)
            .explain(&what)?;
        let api = timeout(ANSWER_TIMEOUT, api.negotiate_version())
            .await
            .explain(&what)?
            .map_err(cause)
            .explain(&what)?;
        Ok(Self { name, socket: socket.to_owned(), api })
    }

    /// Removes the containers that have `label`, which is written `NAME=VALUE`.
    pub async fn sweep(&self, label: &str) -> Result<()> {
        let filters = HashMap::from([("label".to_owned(), vec![label.to_owned()])]);
        let options = ListContainersOptions { all: true, filters: Some(filters), ..Default::default() };
        let found = match self.api.list_containers(Some(options)).await {
            // Podman has states of its own, such as `stopped`, that the typed answer has no place for.
            Err(EngineError::JsonDataError { contents, .. }) => serde_json::from_str(&contents),
            listed => serde_json::to_value(listed.map_err(cause).explain("cannot list containers")?)
                .and_then(serde_json::from_value),
        };
        let mut found: Vec<Value> = found.explain("cannot list containers")?;
        // A relay cannot go while a server uses its network.
        found.sort_by_key(|container| container["Labels"].get(AUXILIARY).is_some());
        let mut outcome = Ok(());
        for id in found.iter().filter_map(|container| container["Id"].as_str()) {
            outcome = outcome.and(self.remove(id).await);
        }
        outcome
    }

    /// Returns when it is gone, even if the engine is already removing it.
    pub(super) async fn remove(&self, id: &str) -> Result<()> {
        // Podman's forced removal would first give it ten seconds to stop.
        let _ = self.api.kill_container(id, None).await;
        let mut fault = String::new();
        for _ in 0..REMOVAL_ATTEMPTS {
            match self
                .api
                .remove_container(id, Some(RemoveContainerOptions { force: true, v: true, link: false }))
                .await
            {
                Err(error) if status(&error).is_none() => {
                    return Err(cause(error)).explain("cannot remove a container");
                }
                Err(error) if status(&error) != Some(404) => fault = cause(error),
                _ => return Ok(()),
            }
            sleep(REMOVAL_PAUSE).await;
        }
        fail!("cannot remove the container {id}: {fault}")
    }
}

pub(super) fn status(error: &EngineError) -> Option<u16> {
    if let EngineError::DockerResponseServerError { status_code, .. } = error {
        Some(*status_code)
    } else {
        None
    }
}

/// In the engine's own words.
pub(super) fn cause(error: EngineError) -> String {
    match error {
        EngineError::DockerResponseServerError { message, .. }
        | EngineError::DockerStreamError { error: message } => message.trim().to_owned(),
        other => std::iter::successors(Some(&other as &dyn std::error::Error), |error| error.source())
            .last()
            .map(ToString::to_string)
            .unwrap_or_default(),
    }
}

fn is_socket(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_socket())
}

/// If a variable names a socket, no other is tried. A usual one is a glob.
fn candidates(runtime: Runtime, variable: &dyn Fn(&str) -> Option<String>) -> Vec<Candidate> {
    let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
    let engines = ENGINES
        .iter()
        .filter(|(kind, ..)| *kind == runtime || matches!(runtime, Runtime::Auto | Runtime::Container));
    let named = |name, by| {
        Some(Candidate {
            name,
            socket: variable(by)?.trim_start_matches("unix://").to_owned(),
            named_by: Some(by),
        })
    };
    let own: Vec<_> = engines.clone().filter_map(|(_, name, by, _)| named(*name, *by)).collect();
    if !own.is_empty() {
        return own;
    }
    if let Some(host) = named("Docker", "DOCKER_HOST").filter(|host| {
        host.socket.starts_with('/') && engines.clone().any(|engine| engine.0 == Runtime::Docker)
    }) {
        return vec![host];
    }
    let expand = |path: &str| match path.strip_prefix('$').and_then(|rest| rest.split_once('/')) {
        Some((name, rest)) => Some(format!("{}/{rest}", glob::Pattern::escape(&variable(name)?))),
        None => Some(path.to_owned()),
    };
    let usual = engines.flat_map(|(_, name, _, paths)| paths.iter().map(move |path| (*name, path)));
    usual.filter_map(|(name, path)| Some(Candidate { name, socket: expand(path)?, named_by: None })).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sockets(runtime: Runtime, variables: &[(&str, &str)]) -> Vec<String> {
        let variable = |name: &str| {
            variables.iter().find(|(known, _)| *known == name).map(|(_, value)| (*value).to_owned())
        };
        candidates(runtime, &variable).into_iter().map(|candidate| candidate.socket).collect()
    }

    #[test]
    fn podman_comes_before_docker_and_colima_and_a_variable_before_all() {
        let usual = sockets(Runtime::Auto, &[("HOME", "/h"), ("DOCKER_HOST", "tcp://engine.test")]);
        let place = |end: &str| usual.iter().position(|socket| socket.ends_with(end)).unwrap();
        assert!(place("machine/podman.sock") < place("/var/run/docker.sock"));
        assert!(place("/h/.rd/docker.sock") < place("/h/.colima/default/docker.sock"));
        let named = [
            ("TOOLHIVE_COLIMA_SOCKET", "/c"),
            ("TOOLHIVE_PODMAN_SOCKET", "/p"),
            ("DOCKER_HOST", "unix:///d"),
        ];
        assert_eq!(sockets(Runtime::Auto, &named), ["/p", "/c"]);
        assert_eq!(sockets(Runtime::Docker, &named), ["/d"]);
    }
}
