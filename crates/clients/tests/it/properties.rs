//! Hostile names and URLs, and damaged files.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::layout::FILES;
use crate::{Home, entry, fetch};

/// Without `$`, which reading the servers back may escape.
const HOSTILE: &str =
    r#"([ -#%-~]|["'\\#:., \n\r\t\x00\x7f\u{85}\u{2028}\u{feff}é🦀]){0,8}|null|no|1e3|<<|---|~"#;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(10), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn names_and_urls_stay_text((id, text) in select(FILES), name in HOSTILE, old in HOSTILE, url in HOSTILE) {
        let home = Home::with(id, text);
        let mut expected = home.servers();
        prop_assume!(expected.get(&name).is_none());
        home.add(&entry(&name, &old))?;
        home.replace(&entry(&name, &old), &entry(&name, &url))?;
        let servers = home.servers();
        prop_assert_eq!(&servers[&name]["url"], &url);
        expected[&name] = servers[&name].clone();
        prop_assert_eq!(servers, expected);
        prop_assert!(home.remove(&entry(&name, &url))?);
        prop_assert_eq!(home.text(), text);
    }

    #[test]
    fn a_damaged_file_is_edited_rightly_or_not_at_all(
        (id, text) in select(FILES),
        at: Index,
        cut in 0..3_usize,
        damage in r#"[-\[\]{}:,#&*!|>?"'= \n\r\té]{0,3}"#,
    ) {
        let mut characters: Vec<_> = text.chars().collect();
        let at = at.index(characters.len());
        characters.splice(at..(at + cut).min(characters.len()), damage.chars());
        let text = String::from_iter(characters);
        let home = Home::with(id, &text);
        let before = home.client.servers(&home.folders).ok();
        if home.add(&fetch()).is_ok() {
            let mut after = home.client.servers(&home.folders)?;
            after.retain(|(name, _)| name != "fetch");
            prop_assert_eq!(Some(after), before);
            prop_assert!(home.remove(&fetch())?);
        } else {
            prop_assert_eq!(home.text(), text);
        }
    }
}
