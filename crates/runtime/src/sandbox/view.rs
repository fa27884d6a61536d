//! What of this machine a program needs to run: the system, its interpreter and its package.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::plan::Layer;
use crate::error::Result;
use crate::mounts::{Mounts, walk};
use crate::process::explain;

const SYSTEM_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// Below `/`, `/usr` and `/usr/local`.
const CODE: [&str; 8] = ["bin", "sbin", "lib", "lib32", "lib64", "libexec", "share", "include"];
/// Below `/etc`. None holds a secret.
const SETTINGS: [&str; 19] = [
    "alternatives",
    "ca-certificates",
    "crypto-policies",
    "fonts",
    "ld.so.cache",
    "localtime",
    "mime.types",
    "os-release",
    "pki/ca-trust",
    "pki/tls/cert.pem",
    "pki/tls/certs",
    "pki/tls/openssl.cnf",
    "protocols",
    "services",
    "ssl/ca-bundle.pem",
    "ssl/cert.pem",
    "ssl/certs",
    "ssl/openssl.cnf",
    "timezone",
];
const INTERPRETERS: [&str; 9] = ["node", "python", "pypy", "ruby", "perl", "bun", "deno", "bash", "sh"];
const DEEPEST_SHEBANG: usize = 4;

#[derive(Clone, Default)]
pub(super) struct View {
    /// Each with what it says, if it is a link.
    paths: BTreeMap<PathBuf, Option<PathBuf>>,
    /// The folders of programs that were found by name.
    search: Vec<PathBuf>,
}

impl View {
    pub(super) fn add_system(&mut self, with_names: bool) {
        let code = ["/", "/usr", "/usr/local"]
            .into_iter()
            .flat_map(|root| CODE.map(|name| Path::new(root).join(name)));
        let names = ["hosts", "resolv.conf"].into_iter().filter(|_| with_names);
        for path in code.chain(SETTINGS.into_iter().chain(names).map(|name| Path::new("/etc").join(name))) {
            self.add(&path);
        }
        self.add("/nix/store".as_ref());
    }

    /// Gives where it leads, if it exists.
    pub(super) fn add(&mut self, path: &Path) -> Option<PathBuf> {
        let walk = walk(path).ok()?;
        self.paths.extend(walk.links.into_iter().map(|(link, said)| (link, Some(said))));
        self.paths.insert(walk.end.clone(), None);
        Some(walk.end)
    }

    /// Gives the path to start it by. A bare name is looked for in `search`, or else in the gateway's `PATH`.
    pub(super) fn add_program(
        &mut self,
        name: &Path,
        search: Option<&str>,
        mounts: &Mounts,
    ) -> Result<String> {
        let found = self
            .add_at_depth(name, search, mounts, 0)
            .map_err(|error| explain(&name.to_string_lossy(), &error))?;
        Ok(found.to_string_lossy().into_owned())
    }

    /// An interpreter's script, with the Node.js packages beside or above it.
    pub(super) fn add_script(&mut self, program: &str, args: &[String], cwd: Option<&Path>, mounts: &Mounts) {
        let Some(first) = args.first().filter(|_| is_interpreter(program.as_ref())) else { return };
        let Ok(script) = walk(&cwd.unwrap_or(Path::new("/")).join(first)) else { return };
        if script.end.is_file() && !script.links.iter().any(|(link, _)| mounts.is_writable(link)) {
            self.paths.extend(script.links.into_iter().map(|(link, said)| (link, Some(said))));
            self.add(&script.end);
            self.add_modules(&script.end, mounts);
        }
    }

    pub(super) fn search_path(&self) -> String {
        self.search
            .iter()
            .filter_map(|folder| folder.to_str())
            .chain([SYSTEM_PATH])
            .collect::<Vec<_>>()
            .join(":")
    }

    /// Nothing that is inside another.
    pub(super) fn layers(self) -> Vec<(PathBuf, Layer)> {
        let mut layers: Vec<(PathBuf, Layer)> = Vec::new();
        for (path, link) in self.paths {
            if layers.last().is_none_or(|(last, _)| !path.starts_with(last)) {
                layers.push((
                    path.clone(),
                    link.map_or(Layer::Bind { source: path, is_writable: false }, Layer::Link),
                ));
            }
        }
        layers
    }

    fn add_at_depth(
        &mut self,
        name: &Path,
        search: Option<&str>,
        mounts: &Mounts,
        depth: usize,
    ) -> io::Result<PathBuf> {
        let is_bare = name.components().count() == 1;
        let path = if is_bare {
            find(name, search).ok_or(io::ErrorKind::NotFound)?
        } else {
            std::path::absolute(name)?
        };
        let path = if mounts.is_writable(&path) { path } else { behind_shim(&path).unwrap_or(path) };
        // A link that the server made must not bring a file of secrets into view.
        if !is_executable(&std::fs::metadata(&path)?) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let file = self.add(&path).ok_or(io::ErrorKind::NotFound)?;
        if let Some(folder) =
            path.parent().filter(|folder| is_bare && !self.search.iter().any(|known| known == folder))
        {
            self.search.push(folder.into());
        }
        self.add_installation(&path, &file, mounts);
        if let Some(interpreter) = shebang(&file).filter(|_| depth < DEEPEST_SHEBANG) {
            self.add_modules(&file, mounts);
            self.add_at_depth(interpreter.as_ref(), search, mounts, depth + 1)?;
        }
        Ok(path)
    }

    /// What lies around a program in a `bin` folder. `path` leads to `file`.
    fn add_installation(&mut self, path: &Path, file: &Path, mounts: &Mounts) {
        let prefix =
            |path: &Path| Some(path.parent().filter(|folder| folder.ends_with("bin"))?.parent()?.to_owned());
        let mut parts = Vec::new();
        for venv in
            [path, file].into_iter().filter_map(prefix).filter(|prefix| prefix.join("pyvenv.cfg").is_file())
        {
            parts.extend(["pyvenv.cfg", "bin", "lib", "lib64", "share"].map(|part| venv.join(part)));
        }
        match prefix(file) {
            Some(go) if go.join("src/runtime").exists() => {
                parts.extend(["src", "pkg", "lib", "VERSION", "go.env"].map(|part| go.join(part)))
            }
            Some(prefix) if is_interpreter(file) => {
                parts.extend(["lib", "lib64", "include"].map(|part| prefix.join(part)))
            }
            _ => {}
        }
        for part in &parts {
            self.add_trusted(part, mounts);
        }
    }

    fn add_modules(&mut self, script: &Path, mounts: &Mounts) {
        let outermost = script.ancestors().filter(|folder| folder.ends_with("node_modules")).last();
        let nearest = |name| script.ancestors().map(|folder| folder.join(name)).find(|path| path.exists());
        let is_javascript = script
            .extension()
            .is_some_and(|kind| ["js", "mjs", "cjs", "ts"].iter().any(|known| kind == *known));
        match outermost {
            Some(modules) => self.add_trusted(modules, mounts),
            None if is_javascript => ["node_modules", "package.json"]
                .into_iter()
                .filter_map(nearest)
                .for_each(|path| self.add_trusted(&path, mounts)),
            None => {}
        }
    }

    /// Unless the server could have chosen where it leads.
    fn add_trusted(&mut self, path: &Path, mounts: &Mounts) {
        if walk(path).is_ok_and(|walk| !walk.links.iter().any(|(link, _)| mounts.is_writable(link))) {
            self.add(path);
        }
    }
}

pub(super) fn find(name: &Path, search: Option<&str>) -> Option<PathBuf> {
    let search = search.map(Into::into).or_else(|| std::env::var_os("PATH")).unwrap_or(SYSTEM_PATH.into());
    let candidates =
        std::env::split_paths(&search).filter(|folder| folder.is_absolute()).map(|folder| folder.join(name));
    candidates.into_iter().find(|path| std::fs::metadata(path).is_ok_and(|file| is_executable(&file)))
}

fn is_executable(file: &std::fs::Metadata) -> bool {
    file.is_file() && file.permissions().mode() & 0o111 != 0
}

fn is_interpreter(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    INTERPRETERS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.'))
}

/// A version manager's stand-in needs the user's home, so the manager is asked for the program itself.
fn behind_shim(path: &Path) -> Option<PathBuf> {
    let home = path.parent().filter(|folder| folder.ends_with("shims"))?.parent()?;
    let manager = home.file_name()?.to_str()?.trim_start_matches('.');
    if !["pyenv", "nodenv", "rbenv", "goenv", "asdf", "mise"].contains(&manager) {
        return None;
    }
    let own = Some(home.join("bin").join(manager)).filter(|own| own.is_file());
    let mut ask = Command::new(own.or_else(|| find(manager.as_ref(), None))?);
    let answer =
        ask.arg("which").arg(path.file_name()?).current_dir(home).stdin(Stdio::null()).output().ok()?;
    Some(PathBuf::from(str::from_utf8(&answer.stdout).ok()?.trim())).filter(|path| path.is_absolute())
}

/// The program that runs a script.
fn shebang(file: &Path) -> Option<String> {
    let mut start = Vec::new();
    std::fs::File::open(file).ok()?.take(512).read_to_end(&mut start).ok()?;
    let text = String::from_utf8_lossy(start.strip_prefix(b"#!")?);
    // Installers write this where the interpreter's path is too long for the first line.
    if let Some(line) = text.lines().nth(1).and_then(|line| line.strip_prefix("'''exec' ")) {
        return line
            .split(" \"$0\"")
            .next()
            .map(|path| path.trim_matches(['\'', '"']).to_owned())
            .filter(|path| path.starts_with('/'));
    }
    let mut words = text.lines().next()?.split_whitespace();
    let first = words.next()?;
    Some(
        if first.ends_with("/env") {
            words.find(|word| !word.starts_with('-') && !word.contains('='))?
        } else {
            first
        }
        .to_owned(),
    )
}
