//! The flags that an entry has for `docker run`, `npx` or `uvx`. None is passed on.

use serde_json::{Value, json};
use tollhouse_config::is_image;

use super::inputs::{Carrier, Form, Setting};
use super::{Mount, Unrunnable, Way};
use crate::format::{items, text};

/// They say what is done anyway.
const USUAL: [&str; 9] = ["run", "-i", "--interactive", "-t", "-it", "--rm", "--init", "-y", "--yes"];
const WITH_VALUE: [&str; 9] =
    ["-e", "--env", "-v", "--volume", "--mount", "-p", "--publish", "--network", "--name"];
const OF_UV: [&str; 5] = ["--directory", "--with", "--with-editable", "--python", "-m"];

/// What they come to.
#[derive(Default)]
pub(super) struct Launch {
    pub(super) env: Vec<Setting>,
    pub(super) mounts: Vec<Mount>,
}

/// A package's arguments, told apart.
pub(super) struct Arguments {
    pub(super) of_launcher: Vec<Value>,
    pub(super) of_server: Vec<Value>,
    /// The one that they name in place of the package's own.
    pub(super) image: Option<String>,
}

impl Arguments {
    /// The official registry's first entries hold the whole command line of a README, each flag with its value as one text.
    pub(super) fn of(package: &Value, way: Way, form: &mut Form) -> Self {
        let given = items(&package["packageArguments"]);
        let mut all = Self {
            of_launcher: items(&package["runtimeArguments"]).to_vec(),
            of_server: given.to_vec(),
            image: None,
        };
        if given.is_empty()
            || !given
                .iter()
                .all(|argument| argument["value"].is_string() && argument["value"] == argument["default"])
        {
            return all;
        }
        all.of_server = joined(given);
        let name = |argument: &Value| argument["name"].as_str().unwrap_or_default().to_owned();
        let is_launchers = |argument: &Value| match way {
            Way::Oci => {
                USUAL.contains(&&*name(argument))
                    || WITH_VALUE.contains(&&*name(argument))
                    || name(argument) == "--privileged"
            }
            Way::Pypi => OF_UV.contains(&&*name(argument)),
            _ => false,
        };
        let count = all.of_server.iter().take_while(|argument| is_launchers(argument)).count();
        all.of_launcher.extend(all.of_server.drain(..count));
        let next = all
            .of_server
            .first()
            .filter(|next| next["type"] == "positional")
            .and_then(|next| text(&next["value"]))
            .map(str::to_owned);
        if let Some(next) = next.filter(|next| match way {
            Way::Oci => count > 0 || (next.contains('/') && is_image(next)),
            Way::Pypi => count > 0 || next.contains(".py") || package["identifier"] == *next,
            _ => false,
        }) {
            all.of_server.remove(0);
            all.image = Some(next).filter(|_| way == Way::Oci);
        }
        if !all.of_server.is_empty() && given.iter().any(|argument| argument["name"] == argument["value"]) {
            form.notes
                .push("its arguments are the examples of a README; give your own in their place".to_owned());
        }
        all
    }
}

pub(super) fn read(arguments: &[Value], way: Way, form: &mut Form) -> Result<Launch, Unrunnable> {
    let mut launch = Launch::default();
    for argument in joined(arguments) {
        let flag = text(&argument["name"])
            .or(text(&argument["value"]))
            .or(text(&argument["valueHint"]))
            .unwrap_or_default();
        let value = text(&argument["value"]).or(text(&argument["default"])).unwrap_or_default();
        match flag {
            "--privileged" if value != "false" => return Err(Unrunnable::Privileged),
            _ if USUAL.contains(&flag) => {}
            "-e" | "--env" if way == Way::Oci => launch.env.extend(form.setting(&as_variable(&argument, value), Carrier::Variable)?),
            "-v" | "--volume" | "--mount" if way == Way::Oci && !form.wishes.has_profile => {
                let filled = form.fill(&argument, text(&argument["valueHint"]).unwrap_or(flag))?;
                if filled.is_secret {
                    return Err(Unrunnable::Other("it takes a secret in a mount's path, which would be kept in the open".to_owned()));
                }
                if filled.values.is_empty() {
                    form.notes.push(format!("nothing is mounted for `{flag} {value}`, which has no value"));
                }
                for text in filled.values {
                    let mount = if flag == "--mount" { Mount::of_fields(&text) } else { Mount::of_volume(&text, true) };
                    form.notes.extend(mount.is_none().then(|| format!("`{flag} {text}` is ignored, since it is no mount of a path or a volume")));
                    launch.mounts.extend(mount);
                }
            }
            _ => form.notes.push(format!("the launcher's argument `{flag}` is ignored; Tollhouse sets ports, networks and the rest itself")),
        }
    }
    Ok(launch)
}

/// To Docker, a name alone means this machine's variable. Here it is asked of the user.
fn as_variable(argument: &Value, value: &str) -> Value {
    let (name, template) = value.split_once('=').unwrap_or((value, ""));
    let mut variable = argument.clone();
    (variable["name"], variable["value"], variable["default"]) = (name.into(), template.into(), Value::Null);
    variable
}

/// Each flag as one named argument, whether it was written `-e A`, `--env=A`, or as two arguments.
fn joined(arguments: &[Value]) -> Vec<Value> {
    let (mut all, mut rest) =
        (Vec::new(), arguments.iter().filter(|argument| argument.is_object()).peekable());
    while let Some(argument) = rest.next() {
        let mut argument = argument.clone();
        let written = text(&argument["name"])
            .filter(|_| argument["type"] != "positional")
            .or(text(&argument["value"]))
            .unwrap_or_default()
            .trim()
            .to_owned();
        if written.starts_with('-') {
            let is_whole = argument["name"].is_null()
                || argument["value"].is_null()
                || argument["name"] == argument["value"];
            let (flag, value) = written
                .split_once([' ', '='])
                .map_or((&*written, None), |(flag, value)| (flag, Some(value.trim())));
            if is_whole && (value.is_some() || !argument["value"].is_null()) {
                (argument["value"], argument["default"]) = (json!(value), Value::Null);
                argument["isBare"] = value.is_none().into();
            }
            if WITH_VALUE.contains(&flag)
                && argument["value"].is_null()
                && argument["default"].is_null()
                && let Some(next) = rest.next_if(|next| next["type"] == "positional")
            {
                argument = next.clone();
            }
            (argument["type"], argument["name"]) = ("named".into(), flag.into());
        }
        all.push(argument);
    }
    all
}
