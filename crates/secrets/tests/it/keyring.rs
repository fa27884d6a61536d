use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use tollhouse_secrets::Reset;

use crate::secret_service::SecretService;
use crate::{Home, KEY, VALUE, fails};

#[test]
fn each_store_has_one_key_of_its_own_even_if_commands_race_to_make_it() {
    let (service, homes) = (SecretService::start(), [Home::new(), Home::new()]);
    thread::scope(|scope| {
        for (home, name) in homes.iter().flat_map(|home| ["a", "b", "c"].map(|name| (home, name))) {
            let secrets = home.secrets(&[service.variable()]);
            scope.spawn(move || secrets.set(name, VALUE).unwrap());
        }
    });
    assert_eq!(service.count(), 2);
    for home in &homes {
        assert_eq!(home.secrets(&[service.variable()]).list(false).unwrap(), ["a", "b", "c"]);
    }
}

#[test]
fn format_1_opens() {
    let (service, home) = (SecretService::start(), Home::new());
    home.install("format-1/keyring.enc", "state/secrets.enc");
    service.put("tollhouse", "5f0c1d7e9a3b48c2a6d4e8f01b2c3d4e", KEY);
    assert_eq!(home.secrets(&[service.variable()]).get("github").unwrap(), "välue\n2");
}

#[test]
fn a_reset_replaces_the_key_and_keeps_the_secrets() {
    let (service, home) = (SecretService::start(), Home::new());
    let command = || home.secrets(&[service.variable()]);
    assert_eq!(command().reset_keyring().unwrap(), Reset::NotInKeyring);
    let gateway = command();
    gateway.set("github", VALUE).unwrap();
    let backup = home.stored();

    assert_eq!(command().reset_keyring().unwrap(), Reset::Rekeyed);
    assert_eq!(gateway.get("github").unwrap(), VALUE);
    assert_eq!(service.count(), 1);
    home.write("state/secrets.enc", backup);
    fails(command().get("github"), "lost the key");
}

#[test]
fn a_lost_key_changes_nothing_until_a_reset_sets_the_store_aside() {
    let (service, home) = (SecretService::start(), Home::new());
    let command = || home.secrets(&[service.variable()]);
    command().set("github", VALUE).unwrap();
    let before = home.stored();
    service.forget();
    fails(command().set("slack", VALUE), "`tollhouse secret reset-keyring`");

    let Reset::SetAside(aside) = command().reset_keyring().unwrap() else { panic!("not set aside") };
    assert_eq!(fs::read(aside).unwrap(), before);
    command().set("slack", VALUE).unwrap();
    assert_eq!(command().list(false).unwrap(), ["slack"]);
}

#[test]
fn a_locked_keyring_is_not_a_lost_key() {
    let (service, home) = (SecretService::start(), Home::new());
    let (running, command) = (home.secrets(&[service.variable()]), home.secrets(&[service.variable()]));
    running.set("github", VALUE).unwrap();
    service.lock();
    fails(command.get("github"), "it is locked");
    fails(command.reset_keyring(), "it is locked");
    fails(Home::new().secrets(&[service.variable()]).set("github", VALUE), "nothing to encrypt secrets with");
    assert_eq!(running.get("github").unwrap(), VALUE);
}

#[test]
fn toolhives_password_is_found_in_the_keyring() {
    let (service, home) = (SecretService::start(), Home::new());
    home.install("secrets_encrypted", ".local/share/toolhive/secrets_encrypted");
    for kept in ["hive password", "go-keyring-base64:aGl2ZSBwYXNzd29yZA=="] {
        service.put("toolhive", "toolhive", kept);
        let secrets = home.secrets(&[service.variable(), ("TOOLHIVE_SECRETS_PASSWORD", "another")]);
        assert_eq!(secrets.get("slack").unwrap(), "hive-slack");
    }
}

#[tokio::test]
async fn on_a_runtime_it_leaves_no_thread_or_connection() {
    // Other tests have threads and files too, so this one runs again in a process of its own.
    if env::var_os("ALONE").is_none() {
        let name = "keyring::on_a_runtime_it_leaves_no_thread_or_connection";
        let mut alone = Command::new(env::current_exe().unwrap());
        let report = alone.args(["--exact", name]).env("ALONE", "1").output().unwrap().stdout;
        let report = String::from_utf8(report).unwrap();
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let (service, home) = (SecretService::start(), Home::new());
    let held = || ["/proc/self/task", "/proc/self/fd"].map(|folder| fs::read_dir(folder).unwrap().count());
    let before = held();
    let (writer, reader) = (home.secrets(&[service.variable()]), home.secrets(&[service.variable()]));
    writer.set("github", VALUE).unwrap();
    assert_eq!(reader.get("github").unwrap(), VALUE);
    // The kernel lists a thread for a moment after it has been joined.
    let deadline = Instant::now() + Duration::from_secs(2);
    while held() != before && Instant::now() < deadline {
        thread::yield_now();
    }
    assert_eq!(held(), before);
}
