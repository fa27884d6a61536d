//! Loads the configuration for `serve`, and again whenever one of its files changes.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::Signal;
use tollhouse_config::{Config, Environment, Inputs, Membership, Report, Secret, Severity};
use tollhouse_gateway::Gateway;
use tollhouse_secrets::Secrets;

use super::registry::Hosting;
use crate::cli::Format;
use crate::{home, logging, terminal};

/// Looking is the one way that also sees files replaced by a rename, a swapped link or another machine.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

const LOOKS_PER_GROUP_LOOK: u64 = 3;

pub(super) struct Source {
    inputs: Inputs,
    format: Format,
    serves_http: bool,
    watched: Vec<PathBuf>,
    /// How they looked before they were last read.
    marks: Vec<Mark>,
    environment: Box<dyn Fn() -> Environment>,
    /// The groups that were looked up, and what was found.
    groups: Vec<Membership>,
    hosting: Hosting,
}

/// What tells one state of a file from another. Nothing, while it is missing.
type Mark = Option<[i128; 5]>;

impl Source {
    pub(super) fn new(
        inputs: Inputs,
        format: Format,
        serves_http: bool,
        environment: Box<dyn Fn() -> Environment>,
    ) -> Self {
        Self {
            watched: inputs.files.clone(),
            marks: Vec::new(),
            inputs,
            format,
            serves_http,
            environment,
            groups: Vec::new(),
            hosting: Hosting::default(),
        }
    }

    pub(super) fn load(&mut self) -> Result<Config> {
        let before: Vec<_> = self.watched.iter().cloned().zip(self.look()).collect();
        let environment = (self.environment)();
        let loaded = tollhouse_config::load_in(&environment, &self.inputs, &tollhouse_policy::diagnose);
        let tls = loaded
            .iter()
            .flat_map(|loaded| &loaded.config.tls)
            .flat_map(|tls| [&tls.cert_file, &tls.key_file]);
        let secrets =
            home::secrets().ok().filter(|_| !environment.secrets_used().is_empty() || loaded.is_err());
        let files: Vec<PathBuf> = environment.files_read().into_iter().chain(tls.cloned()).collect();
        let read = files.iter().cloned().chain(secrets.map(Secrets::file));
        self.groups = environment.groups_used();
        // After a fault, the mending may be in a file that loading did not get to.
        self.watched = read.chain(self.watched.drain(..).filter(|_| loaded.is_err())).collect();
        self.watched.sort_unstable();
        self.watched.dedup();
        let mark_before =
            |path: &PathBuf| before.iter().find(|(known, _)| known == path).map(|(_, mark)| *mark);
        self.marks = self
            .watched
            .iter()
            .zip(self.look())
            .map(|(path, now)| mark_before(path).unwrap_or(now))
            .collect();

        let tollhouse_config::Loaded { mut config, warnings } = loaded?;
        self.report(&warnings);
        for warning in tollhouse_runtime::check_mounts(&config, &files)? {
            tracing::warn!("{warning}");
        }
        config.registry.take_if(|_| !self.serves_http);
        if self.serves_http
            && config.admin.token.is_none()
            && (config.is_reachable_beyond_loopback() || config.registry.is_some())
        {
            config.admin.token = kept_admin_token(&environment);
        }
        Ok(config)
    }

    pub(super) async fn keep_current(
        &mut self,
        gateway: &Gateway,
        mut hangup: Signal,
    ) -> std::convert::Infallible {
        loop {
            tokio::select! {
                _ = hangup.recv() => {}
                () = self.changed() => {}
            }
            match self.reload(gateway).await {
                Ok(()) => tracing::info!("reloaded the configuration"),
                Err(error) => {
                    self.report_error(&error);
                    tracing::error!("the configuration was not reloaded; the old one stays in force");
                }
            }
        }
    }

    /// What it gives is to be called once the gateway has `config`.
    pub(super) async fn prepare(&mut self, config: &Config) -> Result<impl FnOnce(&Gateway) + use<>> {
        self.hosting.prepare(config).await
    }

    async fn reload(&mut self, gateway: &Gateway) -> Result<()> {
        let config = self.load()?;
        let finish = self.prepare(&config).await?;
        gateway.reload(config).await?;
        finish(gateway);
        Ok(())
    }

    pub(super) fn report_error(&self, error: &anyhow::Error) {
        if let Some(faults) = error.downcast_ref::<Report>() {
            self.report(faults)
        } else {
            tracing::error!("{error:#}")
        }
    }

    /// Waits for a change that has come to rest. Half a file may be valid, and lack its policy.
    async fn changed(&self) {
        let mut last = self.marks.clone();
        for look in 1_u64.. {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let now = self.look();
            let has_other_members =
                || self.groups.iter().any(|(group, members)| home::members(group) != *members);
            if now == last
                && (now != self.marks || look.is_multiple_of(LOOKS_PER_GROUP_LOOK) && has_other_members())
            {
                return;
            }
            last = now;
        }
    }

    fn look(&self) -> Vec<Mark> {
        let mark = |file: Metadata| {
            [
                file.ino().into(),
                file.size().into(),
                file.mtime().into(),
                file.mtime_nsec().into(),
                file.ctime_nsec().into(),
            ]
        };
        // A pipe, such as `/dev/stdin`, changes all the time and cannot be read again.
        self.watched
            .iter()
            .map(|path| std::fs::metadata(path).ok().filter(Metadata::is_file).map(mark))
            .collect()
    }

    fn report(&self, report: &Report) {
        if self.format == Format::Text {
            if !report.is_empty() {
                logging::write(&(report.render(terminal::stderr_has_color()) + "\n"));
            }
            return;
        }
        for diagnostic in report {
            let place = diagnostic.position().map(|at| format!("{}:{}:{}", at.file, at.line, at.column));
            let (help, message) = (diagnostic.help(), diagnostic.message());
            match diagnostic.severity() {
                Severity::Error => tracing::error!(place, help, "{message}"),
                Severity::Warning => tracing::warn!(place, help, "{message}"),
            }
        }
    }
}

/// Nothing, if it cannot be kept. Then what needs it stays closed, and all else is served.
fn kept_admin_token(environment: &Environment) -> Option<Secret> {
    let folder = environment
        .state_folder()
        .ok_or_else(|| std::io::Error::other("neither TOLLHOUSE_HOME nor HOME is set"));
    let token = folder.and_then(|folder| {
        tollhouse_store::read_or_make_secret(&folder.join("admin-token"), "an admin token")
    });
    let warn = |error: &_| {
        tracing::warn!(
            "what needs the admin token is closed, as no admin token could be kept: {error}; set `admin.token`"
        )
    };
    token.inspect_err(warn).ok()
}
