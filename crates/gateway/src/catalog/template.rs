//! Tells whether a URI could come from a URI template.

/// The text between a template's expressions. An expression stands for anything, since servers read RFC 6570
/// in different ways and the owner will judge the URI itself.
pub(super) struct Template {
    literals: Vec<String>,
}

impl Template {
    pub(super) fn new(template: &str) -> Self {
        let mut parts = template.split('{');
        let first = parts.next();
        let after_expressions = parts.map(|part| part.split_once('}').map_or("", |(_, literal)| literal));
        Self { literals: first.into_iter().chain(after_expressions).map(str::to_owned).collect() }
    }

    /// Takes time linear in the URI, whatever the template.
    pub(super) fn fits(&self, uri: &str) -> bool {
        match self.literals.as_slice() {
            [first, middle @ .., last] => {
                let inner = uri.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
                inner.is_some_and(|inner| {
                    middle.iter().try_fold(inner, |rest, literal| Some(rest.split_once(literal)?.1)).is_some()
                })
            }
            whole => whole == [uri],
        }
    }

    pub(super) fn literal_length(&self) -> usize {
        self.literals.iter().map(String::len).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::Template;

    #[test]
    fn a_uri_fits_when_the_literal_parts_are_in_order() {
        for (template, uri, fits) in [
            ("note://items/{id}", "note://items/7", true),
            ("note://items/{id}", "note://other/7", false),
            ("repo://{owner}/{repo}/issues{?state}", "repo://a/b/issues?state=open", true),
            ("repo://{owner}/{repo}/issues{?state}", "repo://a/b/pulls", false),
            ("file:///{+path}.md", "file:///a/b.md", true),
            ("a{x}a", "a", false),
            ("plain://x", "plain://x", true),
            ("plain://x", "plain://xy", false),
            ("open://{x", "open://y", true),
        ] {
            assert_eq!(Template::new(template).fits(uri), fits, "{template} and {uri}");
        }
    }
}
