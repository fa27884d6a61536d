use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::sync::Barrier;
use std::{fs, thread};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tollhouse_secrets::Error;

use crate::{Home, PASSWORD, VALUE, fails};

#[test]
fn a_missing_secret_names_the_remedy_and_touches_nothing() {
    let home = Home::new();
    let secrets = home.prompting(&[], Some(Box::new(|_| panic!("asked"))));
    let error = fails(secrets.get("github"), "`tollhouse secret set github`");
    assert!(matches!(error, Error::Missing { .. }));
    assert!(secrets.list(false).unwrap().is_empty());
    assert!(!home.path("state").exists());
    assert!(matches!(secrets.delete("github"), Err(Error::Missing { .. })));
    assert!(!secrets.file().exists());
}

#[test]
fn each_use_sees_what_another_command_wrote() {
    let home = Home::new();
    let (gateway, command) = (home.keyed(&[]), home.keyed(&[]));
    for value in ["old", "new"] {
        command.set("github", value).unwrap();
        assert_eq!(gateway.get("github").unwrap(), value);
    }
    command.delete("github").unwrap();
    fails(gateway.get("github"), "is not set");

    fs::remove_file(command.file()).unwrap();
    home.keyed(&[]).set("github", "in a new store").unwrap();
    assert_eq!(gateway.get("github").unwrap(), "in a new store");
}

#[test]
fn nothing_is_kept_or_shown_in_the_clear() {
    let home = Home::new();
    let secrets = home.keyed(&[(PASSWORD, VALUE)]);
    secrets.set("github", VALUE).unwrap();
    assert!(!format!("{secrets:?}").contains(VALUE));
    assert_eq!(home.path("state").metadata().unwrap().permissions().mode() & 0o777, 0o700);
    for entry in fs::read_dir(home.path("state")).unwrap().map(Result::unwrap) {
        let content = String::from_utf8_lossy(&fs::read(entry.path()).unwrap()).into_owned();
        assert!(!content.contains(VALUE) && !content.contains("github"));
        assert_eq!(entry.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn system_secrets_are_written_and_listed_apart() {
    let home = Home::new();
    let secrets = home.keyed(&[]);
    fails(secrets.set("__thv_token", VALUE), "system secrets");
    fails(secrets.set_system("github", VALUE), "system secrets");
    secrets.set_system("__thv_token", VALUE).unwrap();
    secrets.set("github", VALUE).unwrap();
    assert_eq!(secrets.list(false).unwrap(), ["github"]);
    assert_eq!(secrets.list(true).unwrap(), ["__thv_token"]);
    assert_eq!(secrets.get("__thv_token").unwrap(), VALUE);
    secrets.delete("__thv_token").unwrap();
    assert!(secrets.list(true).unwrap().is_empty());
}

#[test]
fn bad_names_and_values_change_nothing() {
    let home = Home::new();
    let secrets = home.keyed(&[]);
    secrets.set("github", VALUE).unwrap();
    let before = home.stored();
    for name in ["", "a,hunter2", "a\nb", "a\u{9b}b", &"a".repeat(513)] {
        fails(secrets.set(name, VALUE), "a secret's name");
        fails(secrets.get(name), "a secret's name");
        fails(secrets.delete(name), "a secret's name");
    }
    fails(secrets.set("github", ""), "cannot be empty");
    fails(secrets.set("github", &"a".repeat(4 << 20)), "more than 4 MiB");
    assert_eq!(home.stored(), before);
}

#[test]
fn writers_who_start_together_lose_nothing_and_readers_see_whole_files() {
    let (home, start) = (Home::new(), &Barrier::new(8));
    let commands: Vec<_> = (0..8).map(|_| home.keyed(&[])).collect();
    thread::scope(|scope| {
        for (writer, secrets) in commands.iter().enumerate() {
            scope.spawn(move || {
                start.wait();
                for name in (0..10).map(|round| format!("{writer}-{round}")) {
                    secrets.set(&name, &name).unwrap();
                    assert_eq!(secrets.get(&name).unwrap(), name);
                }
            });
        }
    });
    assert_eq!(home.secrets(&[]).list(false).unwrap().len(), 80);
}

proptest! {
    #![proptest_config(Config {
        cases: 32, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn the_store_behaves_as_a_map(
        changes in prop::collection::vec(("[a\"é ]{1,2}", prop::option::of("(?s).{1,40}")), 1..12),
    ) {
        let (home, mut model) = (Home::new(), BTreeMap::new());
        let secrets = home.keyed(&[]);
        for (name, value) in changes {
            if let Some(value) = value {
                secrets.set(&name, &value).unwrap();
                model.insert(name, value);
            } else {
                prop_assert_eq!(secrets.delete(&name).is_ok(), model.remove(&name).is_some());
            }
        }
        let kept = secrets.list(false).unwrap().into_iter().map(|name| (name.clone(), secrets.get(&name).unwrap()));
        prop_assert_eq!(kept.collect::<Vec<_>>(), Vec::from_iter(model));
    }
}
