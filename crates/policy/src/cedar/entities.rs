//! The operator's static entities.

use cedar_policy::Entities;
use serde_json::{Value, json};
use tollhouse_config::{Diagnostic, Severity, Snippet};

const SHAPE: &str = r#"write a list of entities such as {"uid": {"type": "THVGroup", "id": "sre"}, "parents": [{"type": "THVGroup", "id": "ops"}]}"#;

pub(super) fn parse(source: &Snippet) -> Result<Entities, Diagnostic> {
    let fault = |range, cause: String| {
        source.diagnostic(
            Severity::Error,
            range,
            format!("the entities are not valid: {cause}"),
            Some(SHAPE.into()),
        )
    };
    if source.text().trim().is_empty() {
        return Ok(Entities::empty());
    }
    let mut listed: Vec<Value> = serde_json::from_str(source.text()).map_err(|error| {
        let line_start: usize =
            source.text().split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
        let at = source.text().floor_char_boundary(line_start + error.column().saturating_sub(1));
        fault(Some(at..at), error.to_string().split(" at line ").next().unwrap_or_default().to_owned())
    })?;
    for entity in listed.iter_mut().filter_map(Value::as_object_mut) {
        entity.entry("attrs").or_insert_with(|| json!({}));
        entity
            .entry("parents")
            .or_insert_with(|| json!([]))
            .as_array_mut()
            .into_iter()
            .flatten()
            .for_each(spell_out);
        entity.get_mut("uid").map(spell_out);
    }
    Entities::from_json_value(listed.into(), None).map_err(|error| {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        fault(None, causes.last().map(ToString::to_string).unwrap_or_default())
    })
}

/// ToolHive's documentation writes a uid as `Tool::weather` or `Tool::"weather"`.
fn spell_out(uid: &mut Value) {
    let Some(text) = uid.as_str() else { return };
    let quoted = text.split_once("::\"").and_then(|(kind, id)| Some((kind, id.strip_suffix('"')?)));
    if let Some((kind, id)) = quoted.or_else(|| text.split_once("::")) {
        *uid = json!({"type": kind, "id": id});
    }
}
