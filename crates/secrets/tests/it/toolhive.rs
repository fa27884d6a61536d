use std::fs;

use tollhouse_secrets::Secrets;

use crate::{Home, VALUE, fails, fixture};

const FILE: &str = "data/toolhive/secrets_encrypted";

fn migrated(home: &Home) -> Secrets {
    home.install("secrets_encrypted", FILE);
    home.keyed(&[
        ("XDG_DATA_HOME", home.path("data").to_str().unwrap()),
        ("TOOLHIVE_SECRETS_PASSWORD", "hive password"),
        ("TOOLHIVE_SECRET_slack", "variable"),
    ])
}

#[test]
fn its_secrets_come_after_ours_and_before_the_environment() {
    let home = Home::new();
    let secrets = migrated(&home);
    assert_eq!(secrets.get("slack").unwrap(), "hive-slack");
    assert!(!home.path("state").exists());
    secrets.set("github", VALUE).unwrap();
    secrets.set("own", VALUE).unwrap();
    assert_eq!(secrets.get("github").unwrap(), VALUE);
    assert_eq!(secrets.list(false).unwrap(), ["github", "own", "slack"]);
    assert_eq!(secrets.list(true).unwrap(), ["__thv_workloads_token"]);
}

#[test]
fn a_deleted_secret_stays_deleted_and_its_file_is_not_written() {
    let home = Home::new();
    let secrets = migrated(&home);
    for _ in 0..2 {
        secrets.delete("github").unwrap();
        fails(secrets.get("github"), "is not set");
        fails(secrets.delete("github"), "is not set");
        assert_eq!(secrets.list(false).unwrap(), ["slack"]);
        secrets.set("github", VALUE).unwrap();
    }
    assert_eq!(fs::read(home.path(FILE)).unwrap(), fs::read(fixture("secrets_encrypted")).unwrap());
}

#[test]
fn an_empty_file_has_no_secrets() {
    let home = Home::new();
    let secrets = migrated(&home);
    home.write(FILE, "");
    assert!(!fails(secrets.get("github"), "is not set").to_string().contains("ToolHive"));
}
