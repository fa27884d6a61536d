//! What an edit does on disk.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::sync::Barrier;

use tollhouse_clients::Problem;

use crate::{Home, URL, entry, fetch};

fn mode(home: &Home) -> u32 {
    fs::metadata(home.file()).unwrap().mode() & 0o777
}

#[test]
fn a_new_file_is_private_and_an_old_one_keeps_its_mode() {
    let home = Home::empty("cursor");
    home.add(&fetch()).unwrap();
    assert_eq!(mode(&home), 0o600);
    fs::set_permissions(home.file(), Permissions::from_mode(0o664)).unwrap();
    home.remove(&fetch()).unwrap();
    assert_eq!(mode(&home), 0o664);
}

#[test]
fn an_edit_without_effect_writes_nothing() {
    let home = Home::empty("cursor");
    assert!(!home.remove(&fetch()).unwrap());
    assert_eq!(fs::read_dir(home.folder.path()).unwrap().count(), 0);
    home.add(&fetch()).unwrap();
    fs::set_permissions(home.file(), Permissions::from_mode(0o400)).unwrap();
    home.add(&fetch()).unwrap();
    assert!(!home.remove(&entry("other", URL)).unwrap());
    assert!(matches!(home.remove(&fetch()).unwrap_err().problem, Problem::ReadOnly));
}

#[test]
fn links_are_written_through_even_before_their_target_exists() {
    let home = Home::empty("claude-code");
    symlink("second", home.file()).unwrap();
    symlink("dotfiles/claude.json", home.folder.path().join("second")).unwrap();
    home.add(&fetch()).unwrap();
    home.add(&entry("other", URL)).unwrap();
    assert!(home.file().is_symlink());
    assert_eq!(fs::read(home.folder.path().join("dotfiles/claude.json")).unwrap(), home.bytes());
}

#[test]
fn a_folder_or_a_loop_of_links_is_refused() {
    let home = Home::empty("claude-code");
    symlink(".claude.json", home.file()).unwrap();
    assert!(matches!(home.add(&fetch()).unwrap_err().problem, Problem::Read(_)));
    fs::remove_file(home.file()).unwrap();
    fs::create_dir(home.file()).unwrap();
    assert!(matches!(home.add(&fetch()).unwrap_err().problem, Problem::NotAFile));
}

/// Each edit opens the folder anew, so threads contend for its lock just as processes do.
#[test]
fn edits_at_the_same_time_lose_nothing_and_leave_no_litter() {
    for id in ["cursor", "codex", "continue"] {
        let (home, start) = (&Home::empty(id), &Barrier::new(8));
        std::thread::scope(|scope| {
            for writer in 0..8 {
                scope.spawn(move || {
                    start.wait();
                    for round in 0..3 {
                        let passing = entry(&format!("passing-{writer}"), URL);
                        home.add(&passing).unwrap();
                        home.add(&entry(&format!("kept-{writer}-{round}"), URL)).unwrap();
                        assert!(home.remove(&passing).unwrap());
                    }
                });
            }
        });
        assert_eq!(home.servers().as_object().unwrap().len(), 24);
        assert_eq!(fs::read_dir(home.file().parent().unwrap()).unwrap().count(), 1);
    }
}
