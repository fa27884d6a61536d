//! Installs a package, in a sandbox of its own that has the network and none of the server's files or variables.
//!
//! Each installation is a folder that never changes. `current` leads to the newest, and an older one is removed
//! once no server holds its lock.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tollhouse_config::{Permissions, Scheme};

use super::plan::{APP, HOME, Layer, Plan};
use super::view::{View, find};
use super::{indexes, launch};
use crate::egress::{Gate, Policy};
use crate::error::{Explain, Result, fail};
use crate::mounts::Mounts;
use crate::program::{blocking, kept_folder};
use crate::recipe::DOTNET_VARIABLES;
use crate::{Error, Process, Program, Recipe};

const CURRENT: &str = "current";
const LAST_LINES: usize = 6;
const CERTIFICATES: &str = "/etc/tollhouse-ca.pem";

pub(super) struct Installed {
    pub(super) folder: PathBuf,
    /// What it needs to run.
    pub(super) variables: Vec<(String, String)>,
    _in_use: File,
}

/// The programs of this machine that a scheme needs.
struct Tools {
    /// What the package runs on.
    runtime: View,
    interpreter: String,
    key: String,
    variables: Vec<(String, String)>,
}

/// Also gives what it needs of this machine, and the program to start.
pub(super) async fn install(
    program: &Arc<Program>,
    recipe: &Recipe,
    is_fresh: bool,
) -> Result<(Installed, View, String)> {
    let own = recipe.clone();
    let (tools, home, turn) = blocking(move || {
        let tools = Tools::find(&own)?;
        let home = kept_folder(&format!(
            "packages/{}-{}-{}",
            own.package.scheme.as_str(),
            own.package.slug(),
            tools.key
        ))?;
        let turn = File::open(&home)
            .and_then(|turn| turn.lock().map(|()| turn))
            .explain("cannot lock the package's folder")?;
        Ok((tools, home, turn))
    })
    .await?;
    if is_fresh || !home.join(CURRENT).exists() {
        program.say(&format!("Installing {}", recipe.package));
        // A failed first attempt leaves not even the folder.
        run_installer(program, recipe, &tools, &home).await.inspect_err(|_| drop(fs::remove_dir(&home)))?;
    }
    let recipe = recipe.clone();
    blocking(move || {
        let installed =
            open_current(&home, tools.variables).explain(format_args!("cannot use {}", home.display()))?;
        drop(turn);
        let start = entry_point(&recipe, &installed.folder)?;
        Ok((
            installed,
            if recipe.package.scheme == Scheme::Go { View::default() } else { tools.runtime },
            start,
        ))
    })
    .await
}

impl Tools {
    fn find(recipe: &Recipe) -> Result<Self> {
        let (name, what) = match recipe.package.scheme {
            Scheme::Npx => ("node", "Node.js and npm"),
            Scheme::Uvx => ("python3", "Python 3"),
            Scheme::Dnx => ("dotnet", "the .NET SDK"),
            Scheme::Go => ("go", "Go"),
        };
        let mut runtime = View::default();
        let interpreter = runtime.add_program(name.as_ref(), None, &Mounts::default());
        let interpreter = interpreter.map_err(|_| Error(format!("the sandbox runs `{}` with this machine's `{name}`, which was not found; install {what}, or use a container engine", recipe.package)))?;
        // What was built for one version of it may not run on another.
        let version = fs::canonicalize(&interpreter)
            .and_then(|file| Ok(format!("{} {}", file.display(), file.metadata()?.len())));
        let mut variables = Vec::new();
        if let Some(root) = fs::canonicalize(&interpreter).ok().as_deref().and_then(Path::parent)
            && recipe.package.scheme == Scheme::Dnx
        {
            runtime.add(root);
            variables.push(("DOTNET_ROOT".to_owned(), root.display().to_string()));
            variables.extend(DOTNET_VARIABLES.map(|(name, value)| (name.to_owned(), value.to_owned())));
        }
        Ok(Self { key: recipe.digest(&version.unwrap_or_default())?, runtime, interpreter, variables })
    }

    /// The installer's steps, with what they need added to `view`.
    fn steps(&self, recipe: &Recipe, view: &mut View) -> Result<Vec<Vec<String>>> {
        let words = |words: &[&str]| words.iter().map(|word| (*word).to_owned()).collect::<Vec<_>>();
        let mut tool = |name: &str| view.add_program(name.as_ref(), None, &Mounts::default());
        let (own, requirement) = (&*self.interpreter, recipe.package.requirement());
        let requirements = [words(&["--", &requirement]), recipe.build.with.clone()].concat();
        Ok(match (recipe.package.scheme, recipe.local_module()) {
            (Scheme::Npx, _) => vec![
                [
                    words(&[&tool("npm")?, "install", "--prefix", APP, "--no-audit", "--no-fund"]),
                    requirements,
                ]
                .concat(),
            ],
            (Scheme::Uvx, _) if let Some(uv) = find("uv".as_ref(), None).and_then(|_| tool("uv").ok()) => {
                vec![
                    words(&[&uv, "venv", "--allow-existing", "--python", own, APP]),
                    [
                        words(&[
                            &uv,
                            "pip",
                            "install",
                            "--compile-bytecode",
                            "--link-mode",
                            "copy",
                            "--python",
                            "/app/bin/python",
                        ]),
                        requirements,
                    ]
                    .concat(),
                ]
            }
            (Scheme::Uvx, _) => vec![
                words(&[own, "-m", "venv", APP]),
                [
                    words(&["/app/bin/python", "-m", "pip", "install", "--disable-pip-version-check"]),
                    requirements,
                ]
                .concat(),
            ],
            (Scheme::Dnx, _) => vec![[words(&[own]), recipe.dotnet_arguments()].concat()],
            (Scheme::Go, Some((_, inside))) => {
                vec![words(&[own, "build", "-buildvcs=false", "-o", "/app/bin/", &inside])]
            }
            (Scheme::Go, None) => vec![words(&[own, "install", &requirement])],
        })
    }
}

async fn run_installer(program: &Arc<Program>, recipe: &Recipe, tools: &Tools, home: &Path) -> Result<()> {
    let folders = || -> io::Result<_> { Ok((tempfile::tempdir_in(home)?, tempfile::tempdir_in(home)?)) };
    let (folder, scratch) = folders().explain(format_args!("cannot write in {}", home.display()))?;
    let (mut view, mut settings) = (tools.runtime.clone(), indexes::settings(recipe.package.scheme));
    settings.extend(recipe.build.env.iter().map(|(name, value)| (name.clone(), value.expose().to_owned())));
    for path in settings.values().map(Path::new).filter(|path| path.is_absolute() && path.parent().is_some())
    {
        view.add(path);
    }
    let module = recipe.local_module().and_then(|(module, _)| view.add(module));
    let permissions = Permissions { hosts: indexes::hosts(settings.values()), ..Permissions::default() };
    let gate =
        Gate::new(Policy::new(&permissions, [].into_iter()), Vec::new(), program.reporter.refusal.clone());
    let certificates = certificates(recipe, &mut settings)?;
    let own = [
        ("GOBIN", "/app/bin"),
        ("GOFLAGS", "-modcacherw"),
        ("CGO_ENABLED", "0"),
        ("NPM_CONFIG_UPDATE_NOTIFIER", "false"),
        ("UV_NATIVE_TLS", "true"),
    ];
    let variables: Vec<_> = own
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into_iter()
        .chain(tools.variables.clone())
        .chain(gate.proxy_variables())
        .chain(settings)
        .collect();
    for step in tools.steps(recipe, &mut view)? {
        let mut plan = Plan::new(step, variables.clone(), &view, Mounts::default(), true)?;
        plan.add_package(folder.path(), true)?;
        // Downloads can be larger than memory.
        plan.layers.push((HOME.into(), Layer::Bind { source: scratch.path().into(), is_writable: true }));
        plan.layers.extend(certificates.clone().map(|text| (CERTIFICATES.into(), Layer::Text(text))));
        plan.cwd = module.clone().unwrap_or(APP.into());
        await_step(program, recipe, launch(&program.processes, &plan, Some(&gate), ()).await?).await?;
    }
    entry_point(recipe, folder.path())?;
    let next = home.join("next");
    let _ = fs::remove_file(&next);
    let name = folder.keep().file_name().unwrap_or_default().to_owned();
    std::os::unix::fs::symlink(name, &next)
        .and_then(|()| fs::rename(&next, home.join(CURRENT)))
        .explain("cannot keep the package")
}

/// The system's authorities and the recipe's, with the variables that make each installer trust them.
fn certificates(recipe: &Recipe, settings: &mut BTreeMap<String, String>) -> Result<Option<String>> {
    let Some(own) = recipe.certificates()? else { return Ok(None) };
    let usual =
        ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
    let system = settings
        .get("SSL_CERT_FILE")
        .map(String::as_str)
        .into_iter()
        .chain(usual)
        .find_map(|file| fs::read_to_string(file).ok());
    let names = ["SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "PIP_CERT", "GIT_SSL_CAINFO"];
    settings.extend(names.map(|name| (name.to_owned(), CERTIFICATES.to_owned())));
    Ok(Some(format!("{}\n{}", system.unwrap_or_default(), String::from_utf8_lossy(&own))))
}

async fn await_step(program: &Program, recipe: &Recipe, process: Process) -> Result<()> {
    let Process { stdin, stdout, stderr, mut running, route: _route } = process;
    drop(stdin);
    let last = Mutex::new(VecDeque::new());
    let follow = async |pipe: Box<dyn AsyncRead + Send + Unpin>| {
        let (mut reader, mut bytes) = (BufReader::new(pipe), Vec::new());
        while (&mut reader).take(4096).read_until(b'\n', &mut bytes).await.is_ok_and(|length| length > 0) {
            let line = recipe.without_secrets(String::from_utf8_lossy(&std::mem::take(&mut bytes)).trim());
            if !line.is_empty() {
                (program.reporter.progress)(&line, true);
                let mut last = last.lock();
                last.push_back(line);
                let surplus = last.len().saturating_sub(LAST_LINES);
                last.drain(..surplus);
            }
        }
    };
    let ((), (), status) = tokio::join!(follow(stdout), follow(stderr), running.exited());
    if !status.is_some_and(|status| status.success()) {
        fail!(
            "cannot install `{}`; check its name and version. The installer said: {}",
            recipe.package,
            Vec::from(last.into_inner()).join(" | ")
        );
    }
    Ok(())
}

fn open_current(home: &Path, variables: Vec<(String, String)>) -> io::Result<Installed> {
    let folder = home.join(CURRENT).canonicalize()?;
    for older in fs::read_dir(home)?
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()) && entry.path() != folder)
    {
        if File::open(older.path()).is_ok_and(|older| older.try_lock().is_ok()) {
            let _ = fs::remove_dir_all(older.path());
        }
    }
    let in_use = File::open(&folder)?;
    in_use.lock_shared()?;
    Ok(Installed { folder, variables, _in_use: in_use })
}

/// As the sandbox sees it. The package wrote all that is read here, so it only ever yields a path inside.
fn entry_point(recipe: &Recipe, folder: &Path) -> Result<String> {
    let manifest = |path: PathBuf| -> Option<Value> {
        let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
        serde_json::from_reader(io::BufReader::new(file.take(1 << 20))).ok()
    };
    let listed = |bin: &str| {
        fs::read_dir(folder.join(bin))
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
    };
    let bin = if recipe.package.scheme == Scheme::Npx { "node_modules/.bin" } else { "bin" };
    let name = recipe.program.clone().or_else(|| match recipe.package.scheme {
        Scheme::Npx => {
            let package =
                manifest(folder.join("package.json"))?["dependencies"].as_object()?.keys().next()?.clone();
            let short = package.rsplit('/').next()?.to_owned();
            match &manifest(folder.join("node_modules").join(&package).join("package.json"))?["bin"] {
                Value::Object(all) if !all.contains_key(&short) => all.keys().next().cloned(),
                _ => Some(short),
            }
        }
        Scheme::Uvx => Some(recipe.package.name().to_owned()),
        Scheme::Dnx | Scheme::Go => listed(bin).find(|name| !name.starts_with('.')),
    });
    match name.filter(|name| listed(bin).any(|found| found == *name)) {
        Some(name) => Ok(format!("{APP}/{bin}/{name}")),
        None => fail!(
            "`{}` has no program of its own name; use `command: npx` with `--package`, or `command: uvx` with `--from`",
            recipe.package
        ),
    }
}
