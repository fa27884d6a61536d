//! The package that a server stands for, and all that decides what installing it gives.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use aws_lc_rs::digest::{Context, SHA256};
use tollhouse_config::{Build, Package, Scheme, Secret, Server};

use crate::error::{Explain, Result, fail};

const INDEX_VARIABLES: [&str; 4] = ["NPM_CONFIG_REGISTRY", "PIP_INDEX_URL", "UV_DEFAULT_INDEX", "GOPROXY"];

/// A .NET tool that was built for an earlier runtime runs on a later one, which needs no ICU.
pub(crate) const DOTNET_VARIABLES: [(&str, &str); 4] = [
    ("DOTNET_ROLL_FORWARD", "Major"),
    ("DOTNET_SYSTEM_GLOBALIZATION_INVARIANT", "1"),
    ("DOTNET_CLI_TELEMETRY_OPTOUT", "1"),
    ("DOTNET_NOLOGO", "1"),
];

#[derive(Clone)]
pub struct Recipe {
    pub package: Package,
    pub build: Build,
    /// The package's program to start, if it is not the usual one.
    pub(crate) program: Option<String>,
    /// How many of the server's `args` were for `npx` or `uvx`.
    pub(crate) consumed: usize,
}

impl Recipe {
    /// Nothing, for an image or a program that is there already.
    pub fn of(server: &Server) -> Result<Option<Self>> {
        let mut build = server.build.clone();
        for name in INDEX_VARIABLES {
            build
                .env
                .extend(build.index.as_ref().map(|index| (name.to_owned(), Secret::new(index.as_str()))));
        }
        if let Some(image) = &server.image {
            return Ok(Package::parse(image).map(|package| Self {
                package,
                build,
                program: None,
                consumed: 0,
            }));
        }
        match server.command.as_deref().and_then(|command| command.rsplit('/').next()) {
            Some(runner @ ("npx" | "uvx")) => Self::of_runner(runner, &server.args, build).map(Some),
            _ => Ok(None),
        }
    }

    /// These download as they start, which a confined process cannot.
    fn of_runner(runner: &str, args: &[String], mut build: Build) -> Result<Self> {
        let (mut words, mut from) = (args.iter().map(String::as_str), None);
        let first = loop {
            let Some(word) = words.next() else {
                fail!("`{runner}` is given no package; name one in `args`")
            };
            let (flag, joined) =
                word.split_once('=').map_or((word, None), |(flag, value)| (flag, Some(value)));
            match (runner, flag) {
                (_, "-y" | "--yes" | "-q" | "--quiet" | "--silent" | "--") => {}
                ("npx", "-p" | "--package") | ("uvx", "--from") if from.is_none() => {
                    from = joined.or_else(|| words.next())
                }
                ("uvx", "--with") => build.with.extend(joined.or_else(|| words.next()).map(str::to_owned)),
                _ if word.starts_with('-') => fail!(
                    "the sandbox installs the package itself, and does not know `{runner} {flag}`; remove it, or set it in `build.env`"
                ),
                _ => break word,
            }
        };
        let Some(package) = Package::parse(&format!("{runner}://{}", from.unwrap_or(first))) else {
            fail!("`{runner}` is given something that is no package; check `args`")
        };
        Ok(Self {
            package,
            build,
            program: from.map(|_| first.to_owned()),
            consumed: args.len() - words.count(),
        })
    }

    /// `setting` is whatever else the result depends on. The installer's variables are left out, as they hold secrets.
    pub(crate) fn digest(&self, setting: &str) -> Result<String> {
        let mut digest = Context::new(&SHA256);
        digest.update(format!("{:?}", (setting, self.package.to_string(), &self.build.with)).as_bytes());
        digest.update(self.build.index.as_ref().map_or("", |index| index.as_str()).as_bytes());
        digest.update(&self.certificates()?.unwrap_or_default());
        if let Some(folder) = self.package.folder() {
            let module = module_of(folder);
            add_files(module, &mut digest).explain(format_args!("cannot read {}", module.display()))?;
        }
        Ok(hex::encode(&digest.finish().as_ref()[..12]))
    }

    /// What follows `dotnet`, to install the package into `/app/bin`.
    pub(crate) fn dotnet_arguments(&self) -> Vec<String> {
        let version = self.package.version().map(|version| format!("--version={version}"));
        let index = self.build.index.as_ref().map(|index| match index.path() {
            "/" => format!("--source={index}v3/index.json"),
            _ => format!("--source={index}"),
        });
        let words = ["tool", "install", self.package.name(), "--tool-path", "/app/bin"].map(str::to_owned);
        words.into_iter().chain(version).chain(index).collect()
    }

    /// For what an installer prints.
    pub(crate) fn without_secrets(&self, text: &str) -> String {
        let values = self.build.env.values().map(Secret::expose).filter(|value| value.len() >= 6);
        values.fold(text.to_owned(), |text, value| text.replace(value, "[hidden]"))
    }

    pub(crate) fn certificates(&self) -> Result<Option<Vec<u8>>> {
        self.build
            .ca_file
            .as_ref()
            .map(std::fs::read)
            .transpose()
            .explain("cannot read the certificate authority")
    }

    /// For a local Go program: its module's folder, and its own path in that.
    pub(crate) fn local_module(&self) -> Option<(&Path, String)> {
        let folder = self.package.folder().filter(|_| self.package.scheme == Scheme::Go)?;
        let module = module_of(folder);
        Some((module, format!("./{}", folder.strip_prefix(module).ok()?.display())))
    }
}

fn module_of(folder: &Path) -> &Path {
    folder.ancestors().find(|ancestor| ancestor.join("go.mod").is_file()).unwrap_or(folder)
}

fn add_files(folder: &Path, digest: &mut Context) -> std::io::Result<()> {
    let mut entries = std::fs::read_dir(folder)?.collect::<std::io::Result<Vec<_>>>()?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries.iter().filter(|entry| entry.file_name() != ".git") {
        let file = entry.metadata()?;
        digest.update(entry.path().as_os_str().as_bytes());
        if file.is_dir() {
            add_files(&entry.path(), digest)?;
        } else {
            digest.update(format!(" {} {} {}\n", file.size(), file.mtime(), file.mtime_nsec()).as_bytes());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Result<String> {
        let mut words = line.split(' ').map(str::to_owned);
        let server = Server { command: words.next(), args: words.collect(), ..Server::default() };
        let Recipe { package, build, program, consumed } = Recipe::of(&server)?.unwrap();
        Ok(format!("{} {program:?} {:?} {:?}", package.requirement(), build.with, &server.args[consumed..]))
    }

    #[test]
    fn a_runner_s_arguments_are_told_from_the_server_s() {
        assert_eq!(read("npx -y @a/b@1 -y .").unwrap(), r#"@a/b@1 None [] ["-y", "."]"#);
        assert_eq!(read("/bin/npx --package=a b c").unwrap(), r#"a Some("b") [] ["c"]"#);
        assert_eq!(read("uvx --with x<2 --from a@1.0 b").unwrap(), r#"a==1.0 Some("b") ["x<2"] []"#);
        assert!(read("uvx --python 3.9 a").unwrap_err().0.contains("`uvx --python`"));
        assert!(read("npx -y").unwrap_err().0.contains("no package"));
    }
}
