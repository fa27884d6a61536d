//! What this user keeps on this machine: secrets, workloads and client apps.

use std::collections::BTreeSet;
use std::collections::HashMap;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};

use anyhow::{Context, Result};
use tollhouse_clients::Folders;
use tollhouse_config::{Environment, Member};
use tollhouse_secrets::{Error, Prompt, SYSTEM_PREFIX, Secrets};
use tollhouse_workloads::{Store, Workload};

use crate::terminal;

const KEY_FILE: &str = "TOLLHOUSE_SECRETS_KEY_FILE";

/// One command may tell the clients several times.
static TOLD_FAULTS: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

pub(crate) fn folder() -> Result<PathBuf> {
    let folder = Environment::of_process()
        .state_folder()
        .context("there is no state folder; set TOLLHOUSE_HOME or HOME")?;
    Ok(std::path::absolute(folder)?)
}

pub(crate) fn workloads() -> Result<Store> {
    Ok(Store::new(folder()?))
}

pub(crate) fn client_folders() -> Result<Folders> {
    Folders::of_process().context("there is no home folder; set HOME")
}

/// The process's, with this user's secrets, groups and sources of servers.
pub(crate) fn environment() -> Environment {
    Environment::of_process()
        .with_secrets(|name| secret(name).map_err(|error| error.to_string()))
        .with_groups(members)
        .with_entries(crate::commands::registry::resolve)
}

pub(crate) fn members(group: &str) -> Result<Vec<Member>, String> {
    let members =
        workloads().and_then(|store| Ok(store.members(group)?)).map_err(|error| error.to_string())?;
    let member =
        |workload: Workload| Member { name: workload.config.name(), url: workload.config.origin() + "/mcp" };
    Ok(members.into_iter().filter(Workload::is_serving).map(member).collect())
}

/// A file that cannot be edited is only a warning, since the workload itself is sound.
pub(crate) fn tell_clients(store: &Store) -> Result<bool> {
    let Ok(folders) = client_folders() else { return Ok(true) };
    // A client starts the bridge with none of our variables.
    let mut bridge = match folder()? {
        state
            if Some(&state)
                == std::env::home_dir().map(|home| home.join(".local/state/tollhouse")).as_ref() =>
        {
            Vec::new()
        }
        state => vec!["env".to_owned(), format!("TOLLHOUSE_HOME={}", state.display())],
    };
    let program = std::env::current_exe()?.display().to_string();
    bridge.extend([program.trim_end_matches(" (deleted)"), "proxy", "stdio"].map(str::to_owned));
    let faults = store.tell_clients(&folders, &bridge)?;
    for fault in
        faults.iter().filter(|fault| TOLD_FAULTS.lock().is_ok_and(|mut told| told.insert(fault.to_string())))
    {
        terminal::print_warning(&format!("a client's file was left as it is: {fault}"));
    }
    Ok(faults.is_empty())
}

/// One for the process, so that a password is asked for once.
pub(crate) fn secrets() -> Result<&'static Secrets> {
    static SECRETS: OnceLock<Secrets> = OnceLock::new();
    let folder = folder()?;
    Ok(SECRETS.get_or_init(|| {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        let prompt: Prompt = Box::new(|question| rpassword::prompt_password(question));
        Secrets::new(folder, variables.collect(), std::io::stderr().is_terminal().then_some(prompt))
    }))
}

pub(crate) fn secret(name: &str) -> Result<String> {
    let spare = if name.starts_with(SYSTEM_PREFIX) { spare_secrets(false)? } else { None };
    match spare.map(|spare| spare.get(name)) {
        Some(Ok(value)) => Ok(value),
        _ => Ok(secrets()?.get(name)?),
    }
}

pub(crate) fn keep_system_secret(name: &str, value: &str) -> Result<()> {
    match secrets()?.set_system(name, value) {
        Err(Error::NoKey { .. } | Error::Unsupported { .. }) => {
            Ok(spare_secrets(true)?.context("there is no store for secrets")?.set_system(name, value)?)
        }
        kept => Ok(kept?),
    }
}

pub(crate) fn delete_secret(name: &str) -> Result<()> {
    match spare_secrets(false)? {
        Some(spare) if spare.delete(name).is_ok() => Ok(()),
        _ => Ok(secrets()?.delete(name)?),
    }
}

/// For what a command line gave, when the user's own store cannot be written. Its key lies beside it, as that of
/// the tokens in the database does.
pub(crate) fn spare_secrets(may_create: bool) -> Result<Option<Secrets>> {
    let folder = folder()?.join("spare-secrets");
    let key = folder.join("key");
    if may_create {
        tollhouse_store::read_or_make_secret(&key, "a key")?;
    }
    Ok(key.exists().then(|| {
        Secrets::new(folder, HashMap::from([(KEY_FILE.to_owned(), key.display().to_string())]), None)
    }))
}
