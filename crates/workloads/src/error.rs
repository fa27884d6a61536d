use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("`{0}` cannot name a workload; use up to 100 letters, digits, `.`, `_` and `-`")]
    InvalidName(String),
    #[error(
        "there is already a workload `{0}`; choose another `--name`, or remove it with `tollhouse rm {0}`"
    )]
    NameTaken(String),
    #[error("there is no workload `{0}`; `tollhouse list --all` shows those there are")]
    NoWorkload(String),
    #[error("`{0}` is already running")]
    AlreadyRunning(String),
    #[error(
        "the proxy of `{0}` cannot be ended from here; stop it as the user and in the container that started it"
    )]
    Unstoppable(String),
    #[error(
        "`{0}` cannot name a group; use lower-case letters, digits, `_`, `-` and single spaces between them"
    )]
    InvalidGroup(String),
    #[error("there is already a group `{0}`")]
    GroupTaken(String),
    #[error("there is no group `{0}`; create it with `tollhouse group create`")]
    NoGroup(String),
    #[error("the group `default` cannot be removed")]
    DefaultGroup,
    #[error(transparent)]
    Client(#[from] tollhouse_clients::Error),
    #[error("{0} is damaged; restore it from a backup, or remove it")]
    Damaged(PathBuf),
    #[error("{0} was written by a newer Tollhouse; upgrade Tollhouse")]
    NewerFormat(PathBuf),
    #[error("cannot use {0}: {1}")]
    File(PathBuf, io::Error),
}

impl Error {
    pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::File(path.to_owned(), error)
    }
}
