//! The declared mounts as they are now, and what is hidden in them.
//!
//! A server can change what it may write, so nothing found there is trusted at its next start.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use tollhouse_config::{Config, Environment, MountSource, Permissions, Server};

use crate::error::{Explain, Result, fail};

const IGNORE_FILE: &str = ".thvignore";
const MOST_LINKS: usize = 40;
const MOST_HIDDEN: usize = 1000;
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Bind {
    /// A path without links.
    pub(crate) source: MountSource,
    pub(crate) target: PathBuf,
    pub(crate) is_writable: bool,
}

#[derive(Default)]
pub(crate) struct Mounts {
    pub(crate) binds: Vec<Bind>,
    /// Places inside, and whether each is a folder.
    pub(crate) hidden: Vec<(PathBuf, bool)>,
    /// What is hidden or kept from change, as paths outside.
    covered: Vec<PathBuf>,
}

/// A cover lies on a file and not on its name. So it comes off when the file is replaced from outside, which is how
/// many editors save.
pub(crate) struct Covers(Vec<(PathBuf, Option<u64>)>);

/// A path with its links followed.
pub(crate) struct Walk {
    pub(crate) end: PathBuf,
    /// Each link on the way, and what it says.
    pub(crate) links: Vec<(PathBuf, PathBuf)>,
}

/// The places inside a server's mounts that it will not see.
pub fn hidden_paths(server: &Server) -> Result<Vec<PathBuf>> {
    Ok(Mounts::of(&crate::program::permissions_of(server))?
        .hidden
        .into_iter()
        .map(|(place, _)| place)
        .collect())
}

/// Refuses a server that could change one of the gateway's `files`, and with that run anything. The warnings are
/// about those that a server can read.
pub fn check_mounts(config: &Config, files: &[PathBuf]) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (name, permissions) in
        config.servers.iter().filter_map(|(name, server)| Some((name, server.permissions.as_ref()?)))
    {
        // Such a server does not start, and says why.
        let Ok(mounts) = Mounts::of(permissions) else { continue };
        let state = Environment::of_process().state_folder().and_then(|state| state.canonicalize().ok());
        for Walk { end, links } in files.iter().filter_map(|file| walk(file).ok()) {
            if state.as_ref().is_some_and(|state| end.starts_with(state)) {
                continue;
            }
            if let Some(path) =
                links.iter().map(|(link, _)| link).chain([&end]).find(|path| mounts.is_writable(path))
            {
                fail!(
                    "server `{name}` could change {}, which configures the gateway; let it write to a folder without that file",
                    path.display()
                );
            }
            if mounts.paths().any(|(source, _)| end.starts_with(source))
                && !mounts.covered.iter().any(|covered| end.starts_with(covered))
            {
                warnings.push(format!(
                    "server `{name}` can read {}, which configures the gateway; list it in `{IGNORE_FILE}`",
                    end.display()
                ));
            }
        }
    }
    Ok(warnings)
}

impl Covers {
    /// Waits until one has come off, and gives its path.
    pub(crate) async fn lifted(self) -> PathBuf {
        while !self.0.is_empty() {
            tokio::time::sleep(LOOK_INTERVAL).await;
            if let Some((path, _)) = self.0.iter().find(|(path, then)| inode(path) != *then) {
                return path.clone();
            }
        }
        std::future::pending().await
    }
}

fn inode(path: &Path) -> Option<u64> {
    Some(path.symlink_metadata().ok()?.ino())
}

impl Mounts {
    pub(crate) fn covers(self) -> Covers {
        Covers(self.covered.into_iter().map(|path| (path.clone(), inode(&path))).collect())
    }

    pub(crate) fn of(permissions: &Permissions) -> Result<Self> {
        let (mut mounts, mut links) = (Self::default(), Vec::new());
        for (declared, is_writable) in [(&permissions.read, false), (&permissions.write, true)] {
            for mount in declared {
                let mut source = mount.source.clone();
                if let MountSource::Path(path) = &mut source {
                    let walk = walk(path)
                        .explain(format_args!("cannot mount {}, which must exist", path.display()))?;
                    links.extend(walk.links);
                    *path = walk.end;
                }
                mounts.binds.push(Bind { source, target: mount.place(), is_writable });
            }
        }
        if let Some((link, _)) = links.iter().find(|(link, _)| mounts.is_writable(link)) {
            fail!(
                "a mount goes through the link {}, which the server could have made; mount its target instead",
                link.display()
            );
        }
        if !mounts.binds.is_empty() {
            mounts.hide(permissions.global_ignore)?;
        }
        Ok(mounts)
    }

    pub(crate) fn is_writable(&self, path: &Path) -> bool {
        self.paths().any(|(source, bind)| bind.is_writable && path.starts_with(source))
    }

    fn paths(&self) -> impl Iterator<Item = (&Path, &Bind)> {
        self.binds.iter().filter_map(|bind| match &bind.source {
            MountSource::Path(path) => Some((path.as_path(), bind)),
            MountSource::Volume(_) => None,
        })
    }

    fn hide(&mut self, uses_global: bool) -> Result<()> {
        let environment = Environment::of_process();
        let global =
            environment.toolhive_folder().filter(|_| uses_global).map(|folder| folder.join("thvignore"));
        let mut ignore_files: Vec<PathBuf> = global.iter().cloned().collect();
        let global = global.as_deref().map(patterns).transpose()?.unwrap_or_default();
        // It holds the keys to every other server.
        let mut secret: Vec<PathBuf> =
            environment.state_folder().and_then(|state| state.canonicalize().ok()).into_iter().collect();
        for (folder, _) in self.paths().filter(|(source, _)| source.is_dir()) {
            let own = folder.join(IGNORE_FILE);
            for pattern in patterns(&own)?.iter().chain(&global) {
                secret.extend(matches(folder, pattern)?);
            }
            ignore_files.push(own);
        }
        let mut fixed = Vec::new();
        for Walk { end, links } in ignore_files.iter().filter_map(|file| walk(file).ok()) {
            if let Some((link, _)) = links.iter().find(|(link, _)| self.is_writable(link)) {
                fail!(
                    "the server could remove the link {}, and so see what that hides; make it a plain file",
                    link.display()
                );
            }
            fixed.push(end);
        }
        secret.sort();
        secret.dedup_by(|later, earlier| later.starts_with(earlier));
        let mut added = Vec::new();
        for (path, is_hidden) in
            secret.iter().map(|path| (path, true)).chain(fixed.iter().map(|path| (path, false)))
        {
            let holders = self.paths().filter(|(source, _)| path.starts_with(source) && path != source);
            let mut hidden = Vec::new();
            for (source, bind) in holders {
                let place = |path: &Path| bind.target.join(path.strip_prefix(source).unwrap_or(path));
                let in_place = |path: &Path, is_writable| Bind {
                    source: MountSource::Path(path.into()),
                    target: place(path),
                    is_writable,
                };
                // What another mount covers is not seen through this one.
                if self.binds.iter().any(|other| {
                    other.target != bind.target
                        && other.target.starts_with(&bind.target)
                        && place(path).starts_with(&other.target)
                }) {
                    continue;
                }
                if is_hidden {
                    hidden.push((place(path), path.is_dir()));
                } else if bind.is_writable && !secret.iter().any(|hidden| path.starts_with(hidden)) {
                    added.push(in_place(path, false));
                }
                // A mount point cannot be renamed, so the server cannot move a file out from under its pattern.
                let folders =
                    path.ancestors().skip(1).take_while(|folder| folder != &source && bind.is_writable);
                added.extend(folders.map(|folder| in_place(folder, true)));
            }
            if !hidden.is_empty() || (!is_hidden && self.is_writable(path)) {
                self.covered.push(path.clone());
            }
            self.hidden.extend(hidden);
        }
        if self.hidden.len() > MOST_HIDDEN {
            fail!("the ignore files match more than {MOST_HIDDEN} paths; name their folders instead");
        }
        added.sort_by(|left, right| left.target.cmp(&right.target));
        added.dedup_by(|later, earlier| later.target == earlier.target);
        self.binds.extend(added);
        Ok(())
    }
}

fn patterns(file: &Path) -> Result<Vec<String>> {
    let what = format!("cannot read {}", file.display());
    match std::fs::metadata(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        Ok(found) if !found.is_file() || found.len() > 1 << 20 => fail!("{what}: it is no small text file"),
        _ => {}
    }
    let text = tollhouse_config::read_text(file).explain(&what)?;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    Ok(lines.map(str::to_owned).collect())
}

fn matches(folder: &Path, pattern: &str) -> Result<Vec<PathBuf>> {
    let what = format!("cannot use the pattern `{pattern}` of an ignore file");
    let Some(start) = folder.to_str() else { fail!("{what}: the folder's name is not UTF-8") };
    let found = glob::glob(&format!("{}/{}", glob::Pattern::escape(start), pattern.trim_matches('/')))
        .explain(&what)?;
    let found = found.flatten().filter(|path| !pattern.ends_with('/') || path.is_dir()).take(MOST_HIDDEN + 1);
    Ok(found.filter_map(|path| path.canonicalize().ok()).collect())
}

pub(crate) fn walk(path: &Path) -> io::Result<Walk> {
    let mut walk = Walk { end: PathBuf::new(), links: Vec::new() };
    walk.follow(&std::path::absolute(path)?)?;
    Ok(walk)
}

impl Walk {
    fn follow(&mut self, path: &Path) -> io::Result<()> {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => drop(self.end.pop()),
                other => self.end.push(other),
            }
            if self.end.symlink_metadata()?.is_symlink() {
                if self.links.len() == MOST_LINKS {
                    return Err(rustix::io::Errno::LOOP.into());
                }
                let said = self.end.read_link()?;
                self.links.push((self.end.clone(), said.clone()));
                self.end.pop();
                self.follow(&said)?;
            }
        }
        Ok(())
    }
}
