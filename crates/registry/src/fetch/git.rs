//! One file of a repository, by the `git` program. Nothing is checked out, and all that a source says follows `--`.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;
use tokio::time::timeout;
use tollhouse_config::read_text;
use tollhouse_config::registry::{Git, GitLogin};
use url::Url;

use super::{Fetcher, LARGEST, too_large};
use crate::Error;

const PATIENCE: Duration = Duration::from_mins(5);
const LARGEST_FETCH: u64 = 1 << 30;
/// The login is in variables, which no other user can read.
const HELPER: &str = r#"!f() { test "$1" != get || printf 'username=%s\npassword=%s\n' "$TOLLHOUSE_GIT_USER" "$TOLLHOUSE_GIT_PASSWORD"; }; f"#;

struct Runner<'a> {
    folder: &'a Path,
    settings: Vec<String>,
    variables: Vec<(&'static str, String)>,
    /// What must not be repeated of git's messages.
    secrets: Vec<String>,
}

pub(super) fn web_url(git: &Git) -> Option<Url> {
    Url::parse(&git.repository).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

pub(super) async fn read(git: &Git, fetcher: Fetcher) -> Result<Vec<u8>, Error> {
    let folder =
        tempfile::tempdir().map_err(|error| Error(format!("cannot make a temporary folder: {error}")))?;
    let work = async {
        let runner = Runner::new(folder.path(), git, fetcher).await?;
        let url = web_url(git);
        let repository = url.as_ref().map_or(&*git.repository, Url::as_str);
        let named = |kind: &str, name: &Option<String>| Some(format!("refs/{kind}/{}", name.as_ref()?));
        let wanted = git
            .commit
            .clone()
            .or(named("heads", &git.branch))
            .or(named("tags", &git.tag))
            .unwrap_or("HEAD".to_owned());
        runner.run(&["init", "--bare", "--quiet", "--template="]).await?;
        let mut revision = "FETCH_HEAD";
        if let Err(error) =
            runner.run(&["fetch", "--quiet", "--no-tags", "--depth=1", "--", repository, &wanted]).await
        {
            // Some servers give no commit by its hash, or no part of the history.
            let whole = match &git.commit {
                Some(commit) => {
                    revision = commit;
                    "+refs/*:refs/all/*"
                }
                None if error.0.contains("shallow") => &wanted,
                None => return Err(error),
            };
            runner.run(&["fetch", "--quiet", "--no-tags", "--", repository, whole]).await?;
        }
        let path =
            git.path.as_deref().unwrap_or("registry.json").trim_start_matches("./").trim_start_matches('/');
        runner.run(&["cat-file", "blob", &format!("{revision}:{path}")]).await
    };
    tokio::select! {
        read = timeout(PATIENCE, work) => read.map_err(|_| Error("git did not finish within 5 minutes".to_owned()))?,
        () = outgrown(folder.path()) => Err(Error("the repository is larger than 1 GiB; give the catalog one of its own".to_owned())),
    }
}

async fn outgrown(folder: &Path) {
    let packs = || std::fs::read_dir(folder.join("objects/pack")).into_iter().flatten().flatten();
    while packs().filter_map(|pack| Some(pack.metadata().ok()?.len())).sum::<u64>() <= LARGEST_FETCH {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

impl<'a> Runner<'a> {
    async fn new(folder: &'a Path, git: &Git, fetcher: Fetcher) -> Result<Self, Error> {
        let protocols = if fetcher.is_trusted { "https:http:ssh:git:file" } else { "https:http" };
        let variables = [("GIT_TERMINAL_PROMPT", "0"), ("GIT_ALLOW_PROTOCOL", protocols), ("LC_ALL", "C")];
        let variables = variables.map(|(name, value)| (name, value.to_owned())).into();
        let mut runner =
            Self { folder, settings: vec!["fetch.unpackLimit=1".to_owned()], variables, secrets: Vec::new() };
        let Some(url) = web_url(git) else {
            return if git.auth.is_some() {
                Err(Error("`auth` is for a repository on HTTP; remove it".to_owned()))
            } else {
                Ok(runner)
            };
        };
        runner.secrets.extend([url.username(), url.password().unwrap_or_default()].map(str::to_owned));
        if !fetcher.is_trusted {
            runner.confine(&url, fetcher).await?;
        }
        if let Some(login) = &git.auth {
            runner.log_in(&url, login)?;
        }
        Ok(runner)
    }

    /// Keeps it to an address that has been checked, and from the operator's own credentials.
    async fn confine(&mut self, url: &Url, fetcher: Fetcher) -> Result<(), Error> {
        let place = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port_or_known_default().unwrap_or_default()
        );
        let found = tokio::net::lookup_host(&place)
            .await
            .map_err(|error| Error(format!("cannot find {place}: {error}")))?;
        let mut allowed = found.filter(|address| tollhouse_net::allows(fetcher.reach(), address.ip()));
        let address = allowed
            .next()
            .ok_or_else(|| Error(format!("{place} is no public address; see `allow_private`")))?
            .to_string();
        let address = address.rsplit_once(':').map_or("", |(ip, _)| ip);
        self.settings.extend([
            format!("http.curloptResolve={place}:{address}"),
            "http.followRedirects=false".to_owned(),
        ]);
        let variables = [
            ("GIT_CONFIG_NOSYSTEM", "1"),
            ("GIT_CONFIG_GLOBAL", "/dev/null"),
            ("GIT_CONFIG_COUNT", "0"),
            ("GIT_ASKPASS", ""),
            ("HOME", "/nonexistent"),
            ("no_proxy", "*"),
        ];
        self.variables.extend(variables.map(|(name, value)| (name, value.to_owned())));
        Ok(())
    }

    fn log_in(&mut self, url: &Url, login: &GitLogin) -> Result<(), Error> {
        let password = match (&login.password, &login.password_file) {
            (_, Some(file)) => read_text(file)
                .map_err(|cause| Error(format!("cannot read {}: {cause}", file.display())))?
                .trim()
                .to_owned(),
            (given, None) => given.as_ref().map_or("", |given| given.expose()).to_owned(),
        };
        if [&login.username, &password].iter().any(|text| text.contains(char::is_control)) {
            return Err(Error("the user name and the password must each be one line".to_owned()));
        }
        // Only for this origin, wherever a redirect leads. The user's own helpers would store the password.
        let origin = url.origin().ascii_serialization();
        self.settings
            .extend(["credential.helper=".to_owned(), format!("credential.{origin}.helper={HELPER}")]);
        self.variables.extend([
            ("TOLLHOUSE_GIT_USER", login.username.clone()),
            ("TOLLHOUSE_GIT_PASSWORD", password.clone()),
        ]);
        self.secrets.push(password);
        Ok(())
    }

    async fn run(&self, arguments: &[&str]) -> Result<Vec<u8>, Error> {
        let mut command = Command::new("git");
        command.args(self.settings.iter().flat_map(|setting| ["-c", setting])).args(arguments);
        command
            .current_dir(self.folder)
            .env("GIT_DIR", self.folder)
            .env_remove("GIT_WORK_TREE")
            .envs(self.variables.iter().cloned());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child =
            command.spawn().map_err(|error| Error(format!("cannot run `git`: {error}; install it")))?;
        let (output, said) =
            tokio::join!(read_up_to(child.stdout.take(), LARGEST + 1), read_up_to(child.stderr.take(), 2000));
        if output.len() > LARGEST {
            return Err(too_large());
        }
        if child.wait().await.is_ok_and(|status| status.success()) {
            return Ok(output);
        }
        let said = String::from_utf8_lossy(&said).split_whitespace().collect::<Vec<_>>().join(" ");
        let secrets = self.secrets.iter().filter(|secret| secret.len() > 3);
        Err(Error(format!(
            "git said: {}",
            secrets.fold(said, |said, secret| said.replace(secret, "[hidden]"))
        )))
    }
}

async fn read_up_to(pipe: Option<impl AsyncRead + Unpin>, limit: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    if let Some(pipe) = pipe {
        // The exit status tells of a failure.
        let _ = pipe.take(limit as u64).read_to_end(&mut bytes).await;
    }
    bytes
}
