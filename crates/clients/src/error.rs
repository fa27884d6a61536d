//! Why a client's file was left as it was. No message quotes the file, which holds secrets.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", file.display())]
pub struct Error {
    pub file: PathBuf,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// The user's own entry has the name.
    #[error("{0:?} already names another server; rename or remove that entry, or choose another name")]
    NameTaken(String),
    #[error("line {line} cannot be read: {cause}; correct it and try again")]
    Syntax { line: usize, cause: String },
    #[error("{what} is not a {expected}; correct it and try again")]
    Shape { what: String, expected: &'static str },
    /// The edited text did not parse to the intended data.
    #[error("editing the list of servers would change something else too; make the change by hand")]
    SideEffect,
    #[error("this client only starts programs; give it a command that reaches the server")]
    NoBridge,
    #[error("it is larger than {0} MiB; make it smaller, or edit it by hand")]
    TooLarge(u64),
    #[error("it is not a regular file; move it away")]
    NotAFile,
    #[error("it is read-only; make it writable, or make the change where the file is generated")]
    ReadOnly,
    #[error("another program is writing it; try again, or close the client first")]
    Busy,
    #[error("cannot read it: {0}; check the file and its permissions")]
    Read(io::Error),
    #[error("cannot write it: {0}; check its folder's permissions and free space")]
    Write(io::Error),
}

impl Problem {
    /// A fault that follows the text `before`.
    pub(crate) fn syntax(before: &[u8], cause: impl Into<String>) -> Self {
        Self::Syntax { line: before.split(|byte| *byte == b'\n').count(), cause: cause.into() }
    }
}
