//! Which version of a name is the latest.

use std::cmp::Ordering;

use semver::Version;

use super::Entry;

/// By semantic versioning if both can be read so, with or without a `v` and all three numbers. Otherwise as text.
fn compare_versions(one: &str, other: &str) -> Ordering {
    match (semantic(one), semantic(other)) {
        (Some(one), Some(other)) => one.cmp_precedence(&other),
        _ => one.cmp(other),
    }
}

/// The one that its source calls so. Or else, in the order of their publication, only a greater one takes over.
pub fn latest_of<'a>(versions: impl IntoIterator<Item = &'a Entry>) -> Option<&'a Entry> {
    versions.into_iter().reduce(|latest, next| {
        let order = next.is_called_latest.cmp(&latest.is_called_latest);
        if order.then_with(|| compare_versions(&next.version, &latest.version)).is_gt() {
            next
        } else {
            latest
        }
    })
}

fn semantic(version: &str) -> Option<Version> {
    let version = version.strip_prefix('v').unwrap_or(version);
    let (numbers, rest) = version.split_at(version.find(['-', '+']).unwrap_or(version.len()));
    let mut numbers = numbers.split('.').map(|number| number.parse::<u64>().ok());
    let [major, minor, patch] = [(); 3].map(|()| numbers.next().unwrap_or(Some(0)));
    Version::parse(&format!("{}.{}.{}{rest}", major?, minor?, patch?))
        .ok()
        .filter(|_| numbers.next().is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_read_leniently_and_else_compared_as_text() {
        let rising = [
            ("1.9.0", "1.10.0"),
            ("v1.2", "1.10"),
            ("1.0.0-rc.1", "1"),
            ("9", "v10"),
            ("10.0.0", "2.x1"),
            ("2025.01.9", "2025.01.10"),
            ("1.0.0.10", "1.0.0.9"),
        ];
        for (lower, higher) in rising {
            assert_eq!(
                [compare_versions(lower, higher), compare_versions(higher, lower)],
                [Ordering::Less, Ordering::Greater],
                "{lower}"
            );
        }
        assert_eq!(compare_versions("v1.0", "1.0.0+build"), Ordering::Equal);
    }
}
