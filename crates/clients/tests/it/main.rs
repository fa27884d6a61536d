#![allow(clippy::expect_used, clippy::unwrap_used)]

mod files;
mod import;
mod layout;
mod ownership;
mod properties;
mod table;
mod unreadable;

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;
use tollhouse_clients::{Client, Entry, Error, Folders, Platform};

const URL: &str = "http://127.0.0.1:8080/mcp";

fn entry(name: &str, url: &str) -> Entry {
    let bridge = ["tollhouse", "bridge", url].map(str::to_owned).to_vec();
    Entry { name: name.to_owned(), url: url.to_owned(), is_sse: false, bridge }
}

fn fetch() -> Entry {
    entry("fetch", URL)
}

/// One client in a home folder of its own.
struct Home {
    folder: TempDir,
    folders: Folders,
    client: &'static Client,
}

impl Home {
    fn empty(id: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let folders = Folders::new(folder.path(), Platform::Linux);
        Self { folder, folders, client: Client::find(id).unwrap() }
    }

    fn with(id: &str, content: impl AsRef<[u8]>) -> Self {
        let home = Self::empty(id);
        fs::create_dir_all(home.file().parent().unwrap()).unwrap();
        fs::write(home.file(), content).unwrap();
        home
    }

    fn file(&self) -> PathBuf {
        self.client.file(&self.folders)
    }

    fn bytes(&self) -> Vec<u8> {
        fs::read(self.file()).unwrap()
    }

    fn text(&self) -> String {
        fs::read_to_string(self.file()).unwrap()
    }

    fn add(&self, entry: &Entry) -> Result<(), Error> {
        self.client.add(&self.folders, entry, None)
    }

    fn replace(&self, old: &Entry, new: &Entry) -> Result<(), Error> {
        self.client.add(&self.folders, new, Some(old))
    }

    fn remove(&self, entry: &Entry) -> Result<bool, Error> {
        self.client.remove(&self.folders, entry)
    }

    fn servers(&self) -> Value {
        self.client.servers(&self.folders).unwrap().into_iter().collect()
    }
}
