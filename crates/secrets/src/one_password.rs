//! 1Password, through its program `op`.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::time::Duration;
use std::{env, io};

use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

use crate::Error;
use crate::apart::run_apart;
use crate::variables::Variables;

/// Long enough for a user to approve the request in 1Password's app.
const PATIENCE: Duration = Duration::from_secs(30);
/// Listing fetches every item.
const LISTING_PATIENCE: Duration = Duration::from_mins(5);
const MAX_OUTPUT: u64 = 16 << 20;
/// `op` has one exit status for every failure, so only its words tell that a secret does not exist.
const NOT_FOUND: [&str; 4] = ["isn't a vault", "isn't an item", "isn't a field", "does not have a field"];

#[derive(Deserialize)]
struct Item {
    #[serde(default)]
    fields: Vec<Field>,
}

#[derive(Deserialize)]
struct Field {
    reference: Option<String>,
}

pub(crate) fn read(variables: &Variables, name: &str) -> Result<Option<String>, Error> {
    if !is_reference(name) {
        return Ok(None);
    }
    let arguments = ["read", "--no-newline", name];
    let output = run(variables, &arguments, &[], PATIENCE)?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() && NOT_FOUND.iter().any(|words| complaint.contains(words)) {
        return Ok(None);
    }
    let value = String::from_utf8(printed(output, &arguments)?);
    value.map(Some).map_err(|_| Error::OnePassword(format!("`{name}` is not text")))
}

pub(crate) fn list(variables: &Variables) -> Result<BTreeSet<String>, Error> {
    let ask = |arguments: &[&str], input: &[u8]| {
        printed(run(variables, arguments, input, LISTING_PATIENCE)?, arguments)
    };
    let unreadable = |_| Error::OnePassword("`op` did not list items as JSON; install version 2".to_owned());
    let summaries = ask(&["item", "list", "--format", "json"], &[])?;
    let mut references = BTreeSet::new();
    if !serde_json::from_slice::<Vec<IgnoredAny>>(&summaries).map_err(unreadable)?.is_empty() {
        let items = ask(&["item", "get", "-", "--format", "json"], &summaries)?;
        for item in serde_json::Deserializer::from_slice(&items).into_iter::<Item>() {
            references
                .extend(item.map_err(unreadable)?.fields.into_iter().filter_map(|field| field.reference));
        }
    }
    Ok(references)
}

/// `op://vault/item/[section/]field`. Nothing else is given to `op`, so a name cannot become a flag.
fn is_reference(name: &str) -> bool {
    name.strip_prefix("op://")
        .is_some_and(|path| (3..=4).contains(&path.split('/').count()) && !path.split('/').any(str::is_empty))
}

/// What `op` says of a failure is not passed on, since nothing promises that it holds no value.
fn printed(output: Output, arguments: &[&str]) -> Result<Vec<u8>, Error> {
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(Error::OnePassword(format!(
        "`op {}` failed ({}); sign in or set OP_SERVICE_ACCOUNT_TOKEN, or run it yourself to see why",
        arguments.join(" "),
        output.status
    )))
}

fn run(variables: &Variables, arguments: &[&str], input: &[u8], patience: Duration) -> Result<Output, Error> {
    let absent = || Error::OnePassword("`op` is not on the PATH; install the 1Password CLI".to_owned());
    let mut command = Command::new(find_program(variables).ok_or_else(absent)?);
    command.args(arguments).env_clear().envs(variables.without_secrets());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let outcome = run_apart(async || {
        let mut child = command.spawn()?;
        let output = tokio::time::timeout(patience, converse(&mut child, input)).await;
        let _ = child.kill().await;
        output.map_err(|_| io::Error::other(format!("it did not answer in {} s", patience.as_secs())))?
    });
    outcome
        .flatten()
        .map_err(|error| Error::OnePassword(format!("`op` failed: {error}; check it with `op whoami`")))
}

fn find_program(variables: &Variables) -> Option<PathBuf> {
    let runs = |path: &Path| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    // A relative entry would hand the account to whatever the current folder holds.
    env::split_paths(variables.get("PATH")?)
        .map(|folder| folder.join("op"))
        .find(|path| path.is_absolute() && runs(path))
}

async fn converse(child: &mut Child, input: &[u8]) -> io::Result<Output> {
    let stdin = child.stdin.take();
    let feed = async {
        if let Some(mut stdin) = stdin {
            // If it stops reading, its exit status says why.
            let _ = stdin.write_all(input).await;
        }
        Ok(())
    };
    let ((), stdout, stderr) =
        tokio::try_join!(feed, drain(child.stdout.take()), drain(child.stderr.take()))?;
    Ok(Output { status: child.wait().await?, stdout, stderr })
}

async fn drain(pipe: Option<impl AsyncRead + Unpin>) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    if let Some(pipe) = pipe
        && pipe.take(MAX_OUTPUT + 1).read_to_end(&mut output).await? as u64 > MAX_OUTPUT
    {
        return Err(io::Error::other(format!("it printed more than {} MiB", MAX_OUTPUT >> 20)));
    }
    Ok(output)
}
