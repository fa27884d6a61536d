use std::path::Path;

use crate::check::{self, Purpose};
use crate::tree::{Node, Variables};
use crate::{Document, Environment, Report, emit, import, rules};

#[derive(Debug)]
pub struct Converted {
    pub yaml: String,
    pub warnings: Report,
}

/// Writes any file that Tollhouse reads as a tollhouse.yaml that means the same wherever it is saved.
/// Variables stay unexpanded, so no secret from the environment is printed.
pub fn convert(file: &Path) -> Result<Converted, Report> {
    convert_in(&Environment::of_process(), file)
}

/// [`convert`], with the current folder of `environment`.
pub fn convert_in(environment: &Environment, file: &Path) -> Result<Converted, Report> {
    let mut report = Report::default();
    let root = import::read(file, environment, &mut report);
    converted(root, environment, report)
}

pub fn convert_document(environment: &Environment, document: &Document) -> Result<Converted, Report> {
    let mut report = Report::default();
    let root = import::root_of(&document.decoded(environment), &mut report);
    converted(root, environment, report)
}

/// Any data, with its text as it is.
pub fn to_yaml(data: &serde_json::Value) -> String {
    let root = import::made_up("", data, &Environment::new(Path::new(""), []), &mut Report::default());
    let yaml = root.map(|mut root| {
        root.for_each_scalar(&mut |scalar| scalar.variables = Variables::Kept);
        emit::yaml(&root)
    });
    yaml.unwrap_or_default()
}

fn converted(root: Option<Node>, environment: &Environment, mut report: Report) -> Result<Converted, Report> {
    let root = root.map(|root| {
        let mut root = import::any_file(root, environment, &mut report);
        rules::hoist_filter_servers(&mut root);
        check::config(&mut root, Purpose::Convert, environment, &mut report);
        rules::check(&mut root, &mut report);
        root
    });
    match (root, report.tidied()) {
        (Some(root), warnings) if warnings.errors() == 0 => {
            Ok(Converted { yaml: emit::yaml(&root), warnings })
        }
        (_, report) => Err(report),
    }
}
