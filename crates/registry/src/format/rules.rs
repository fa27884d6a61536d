//! What an entry in today's spelling must be like.

use serde_json::Value;

use super::{Kind, items, text};

pub(super) const LONGEST_SUMMARY: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub weight: Weight,
    /// The keys and indexes that lead to it in its file.
    pub path: Vec<String>,
    pub message: String,
    pub help: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    /// Real catalogs have it, and it does no harm.
    Warning,
    /// The entry can be used, but not published.
    Error,
    /// The entry is skipped.
    Fatal,
}

struct Checker {
    path: Vec<String>,
    faults: Vec<Fault>,
}

pub(super) fn check(kind: Kind, entry: &Value) -> Vec<Fault> {
    let mut checker = Checker { path: Vec::new(), faults: Vec::new() };
    if entry.is_object() {
        checker.version(entry);
        if kind == Kind::Server { checker.server(entry) } else { checker.skill(entry) }
    } else {
        checker.fault(Weight::Fatal, "", "an entry must be an object", "write it as in server.json");
    }
    checker.faults
}

impl Checker {
    fn server(&mut self, server: &Value) {
        let halves =
            server["name"].as_str().filter(|name| name.len() <= 200).and_then(|name| name.split_once('/'));
        match halves.filter(|(namespace, name)| is_made_of(namespace, ".-") && is_made_of(name, "._-")) {
            None => self.fault(
                Weight::Fatal,
                "name",
                "`name` must be a namespace, one `/` and a name",
                "write it like `com.example/weather`, in at most 200 characters",
            ),
            Some((namespace, name)) if !has_plain_ends(namespace) || !has_plain_ends(name) => {
                self.fault(
                    Weight::Error,
                    "name",
                    "a half of `name` begins or ends with punctuation",
                    "use a letter or a digit there",
                );
            }
            Some(_) => {}
        }
        self.require(Weight::Error, server, "description");
        for key in ["description", "title"] {
            if server[key].as_str().is_some_and(|text| !(1..=LONGEST_SUMMARY).contains(&text.chars().count()))
            {
                self.fault(
                    Weight::Warning,
                    key,
                    &format!("`{key}` should have 1 to 100 characters"),
                    "the registry API gives it out fitted to that",
                );
            }
        }
        if let Some(repository) = server.get("repository") {
            self.within(&["repository"], |checker| {
                checker.require(Weight::Error, repository, "url");
                checker.require(Weight::Error, repository, "source");
                checker.texts(repository, &["id", "subfolder"]);
            });
        }
        self.texts(server, &["$schema", "title", "websiteUrl"]);
        self.each(server, "icons", |checker, icon| {
            checker.require(Weight::Error, icon, "src");
            checker.texts(icon, &["mimeType"]);
            if icon.get("theme").is_some() {
                checker.choice(icon, "theme", &["light", "dark"]);
            }
        });
        self.each(server, "packages", Self::package);
        self.each(server, "remotes", |checker, remote| {
            checker.transport(remote, &["streamable-http", "sse"])
        });
        if server.get("_meta").is_some_and(|meta| !meta.is_object()) {
            self.fault(
                Weight::Fatal,
                "_meta",
                "`_meta` must be an object",
                "give it keys such as `com.example/notes`",
            );
        }
    }

    fn skill(&mut self, skill: &Value) {
        if !skill["namespace"]
            .as_str()
            .is_some_and(|text| (3..=128).contains(&text.len()) && is_made_of(text, "._-"))
        {
            self.fault(
                Weight::Fatal,
                "namespace",
                "`namespace` must have 3 to 128 letters, digits, `.`, `_` or `-`",
                "write it like `com.example`",
            );
        }
        let is_name = |name: &str| {
            (2..=64).contains(&name.len())
                && is_made_of(name, "-")
                && has_plain_ends(name)
                && !name.contains(char::is_uppercase)
        };
        if !skill["name"].as_str().is_some_and(is_name) {
            self.fault(
                Weight::Fatal,
                "name",
                "`name` must have 2 to 64 lower-case letters, digits or `-`",
                "write it like `code-review`",
            );
        }
        if text(&skill["description"]).is_none_or(|text| text.chars().count() > 1024) {
            self.fault(
                Weight::Warning,
                "description",
                "`description` should have 1 to 1,024 characters",
                "say what it is for",
            );
        }
        self.each(skill, "packages", |checker, package| {
            checker.choice(package, "registryType", &["git", "oci"])
        });
    }

    fn version(&mut self, entry: &Value) {
        let is_usable =
            |version: &str| version.len() <= 255 && !version.contains(char::is_control) && !is_range(version);
        if !text(&entry["version"]).is_some_and(is_usable) {
            self.fault(
                Weight::Fatal,
                "version",
                "`version` must be one exact version, as text",
                "write it like `\"1.2.0\"`, and not as a range or `latest`",
            );
        }
    }

    fn package(&mut self, package: &Value) {
        self.require(Weight::Fatal, package, "registryType");
        self.require(Weight::Fatal, package, "identifier");
        self.texts(package, &["registryBaseUrl", "runtimeHint"]);
        if package.get("version").is_some_and(|version| version.as_str().is_none_or(is_range)) {
            self.fault(
                Weight::Error,
                "version",
                "a package's `version` must be one exact version, as text",
                "name the one that was tested",
            );
        }
        let is_hash = |hash: &str| {
            hash.len() == 64 && hash.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        if package
            .get("fileSha256")
            .map_or(package["registryType"] == "mcpb", |hash| !hash.as_str().is_some_and(is_hash))
        {
            self.fault(
                Weight::Error,
                "fileSha256",
                "`fileSha256` must be 64 lower-case hexadecimal digits",
                "`sha256sum` prints them",
            );
        }
        self.within(&["transport"], |checker| {
            checker.transport(&package["transport"], &["stdio", "streamable-http", "sse"])
        });
        self.each(package, "environmentVariables", Self::named_input);
        for key in ["runtimeArguments", "packageArguments"] {
            self.each(package, key, |checker, argument| {
                checker.choice(argument, "type", &["positional", "named"]);
                if argument["type"] == "named" {
                    return checker.named_input(argument);
                }
                checker.require(
                    Weight::Error,
                    argument,
                    if argument["value"].is_null() { "valueHint" } else { "value" },
                );
                checker.input(argument);
            });
        }
    }

    fn transport(&mut self, transport: &Value, types: &[&str]) {
        self.choice(transport, "type", types);
        let is_url = |url: &str| {
            ["http://", "https://", "{"].iter().any(|start| url.starts_with(start))
                && !url.contains(char::is_whitespace)
        };
        if transport["type"] != "stdio" && !transport["url"].as_str().is_some_and(is_url) {
            self.fault(
                Weight::Error,
                "url",
                "`url` must be an http or https URL",
                "write it like `https://mcp.example.com/mcp`",
            );
        }
        self.each(transport, "headers", Self::named_input);
    }

    fn named_input(&mut self, input: &Value) {
        self.require(Weight::Error, input, "name");
        self.input(input);
    }

    fn input(&mut self, input: &Value) {
        // A secret that is not known as one would be kept in the open.
        for key in ["isRequired", "isSecret", "isRepeated"]
            .into_iter()
            .filter(|key| input.get(key).is_some_and(|flag| !flag.is_boolean()))
        {
            self.fault(
                Weight::Fatal,
                key,
                &format!("`{key}` must be `true` or `false`"),
                "write it without quotes",
            );
        }
        self.texts(input, &["description", "value", "default", "placeholder", "valueHint"]);
        if input.get("format").is_some() {
            self.choice(input, "format", &["string", "number", "boolean", "filepath"]);
        }
        for (name, variable) in input["variables"].as_object().into_iter().flatten() {
            self.within(&["variables", name], |checker| checker.input(variable));
        }
    }

    fn choice(&mut self, holder: &Value, key: &str, choices: &[&str]) {
        if !holder[key].as_str().is_some_and(|chosen| choices.contains(&chosen)) {
            self.fault(
                Weight::Error,
                key,
                &format!("`{key}` must be one of: {}", choices.join(", ")),
                "write one of these",
            );
        }
    }

    /// They may be left out.
    fn texts(&mut self, holder: &Value, keys: &[&str]) {
        for key in keys.iter().filter(|key| holder.get(key).is_some_and(|value| !value.is_string())) {
            self.fault(Weight::Error, key, &format!("`{key}` must be text"), "quote it, or leave it out");
        }
    }

    fn require(&mut self, weight: Weight, holder: &Value, key: &str) {
        if !holder[key].is_string() {
            self.fault(weight, key, &format!("`{key}` is missing, or is no text"), "add it");
        }
    }

    fn each(&mut self, holder: &Value, key: &str, check: impl Fn(&mut Self, &Value)) {
        if holder
            .get(key)
            .is_some_and(|list| !list.as_array().is_some_and(|all| all.iter().all(Value::is_object)))
        {
            return self.fault(
                Weight::Fatal,
                key,
                &format!("`{key}` must be a list of objects"),
                "write `[{…}]`",
            );
        }
        for (index, item) in items(&holder[key]).iter().enumerate() {
            self.within(&[key, &index.to_string()], |checker| check(checker, item));
        }
    }

    fn within(&mut self, steps: &[&str], check: impl FnOnce(&mut Self)) {
        self.path.extend(steps.iter().map(|step| (*step).to_owned()));
        check(self);
        self.path.truncate(self.path.len() - steps.len());
    }

    fn fault(&mut self, weight: Weight, key: &str, message: &str, help: &'static str) {
        let path = self.path.iter().cloned().chain((!key.is_empty()).then(|| key.to_owned())).collect();
        self.faults.push(Fault { weight, path, message: message.to_owned(), help });
    }
}

fn is_range(version: &str) -> bool {
    version == "latest"
        || version.starts_with(['^', '~', '<', '>', '='])
        || version.contains("||")
        || version.contains(" - ")
        || version
            .split(['-', '+'])
            .next()
            .is_some_and(|numbers| numbers.split('.').any(|part| matches!(part, "x" | "X" | "*")))
}

fn is_made_of(text: &str, punctuation: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

fn has_plain_ends(text: &str) -> bool {
    text.starts_with(char::is_alphanumeric) && text.ends_with(char::is_alphanumeric)
}
