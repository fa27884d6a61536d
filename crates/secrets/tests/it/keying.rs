use std::fs;

use tollhouse_secrets::Reset;

use crate::{Home, KEY, KEY_FILE, PASSWORD, VALUE, fails};

#[test]
fn format_1_opens() {
    for keying in ["password", "key-file"] {
        let home = Home::new();
        home.install(&format!("format-1/{keying}.enc"), "state/secrets.enc");
        let secrets = home.keyed(&[(PASSWORD, "correct horse")]);
        assert_eq!(secrets.get("github").unwrap(), "välue\n2");
        assert_eq!(secrets.list(false).unwrap(), ["github"]);
    }
}

#[test]
fn a_key_file_comes_first_and_is_remembered_until_the_variable_names_another() {
    let home = Home::new();
    home.keyed(&[(PASSWORD, "unused")]).set("github", VALUE).unwrap();
    assert_eq!(home.secrets(&[]).get("github").unwrap(), VALUE);

    fs::remove_file(home.path("key")).unwrap();
    fails(home.secrets(&[]).get("github"), "cannot use the key file");
    assert_eq!(home.secrets(&[(KEY_FILE, &home.write("moved", KEY))]).get("github").unwrap(), VALUE);
    let other = home.write("other", KEY.to_uppercase());
    fails(home.secrets(&[(KEY_FILE, &other)]).set("github", VALUE), "wrong key file");
}

#[test]
fn a_key_file_of_the_wrong_size_makes_no_store() {
    let home = Home::new();
    for (length, words) in [(31, "too short"), (1 << 20, "longer than")] {
        let secrets = home.secrets(&[(KEY_FILE, &home.write("key", "a".repeat(length)))]);
        fails(secrets.set("github", VALUE), words);
        assert!(!secrets.file().exists());
    }
}

#[test]
fn only_the_right_password_opens_or_changes_the_store() {
    let home = Home::new();
    home.secrets(&[("TOOLHIVE_SECRETS_PASSWORD", "right")]).set("github", VALUE).unwrap();
    let before = home.stored();
    assert!(String::from_utf8_lossy(&before).contains(r#""rounds":600000"#));

    let wrong = home.secrets(&[(PASSWORD, VALUE), ("TOOLHIVE_SECRETS_PASSWORD", "right")]);
    fails(wrong.set("github", "other"), "wrong password");
    fails(home.keyed(&[]).get("github"), "set TOLLHOUSE_SECRETS_PASSWORD");
    assert_eq!(wrong.reset_keyring().unwrap(), Reset::NotInKeyring);
    assert_eq!(home.stored(), before);
    assert_eq!(home.secrets(&[(PASSWORD, "right")]).get("github").unwrap(), VALUE);
}
