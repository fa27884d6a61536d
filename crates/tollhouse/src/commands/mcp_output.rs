//! How `mcp list` and `mcp call` show what they got.

use tollhouse_upstream::Item;
use tollhouse_wire::names::List;
use tollhouse_wire::{Json, Object};

use crate::cli::Format;
use crate::terminal;

const DESCRIPTION_WIDTH: usize = 80;

pub(super) fn list(list: List, items: &[Item], format: Format) -> String {
    if format == Format::Json {
        let definitions: Vec<&str> = items.iter().map(|item| item.definition.text()).collect();
        return format!(r#"{{"{}":[{}]}}"#, list.result_key(), definitions.join(","));
    }
    let rows = items.iter().map(|item| {
        let text = |key| item.definition.json().get(key).and_then(Json::as_str);
        [item.key.clone(), summary(&text("description").or_else(|| text("title")).unwrap_or_default())]
    });
    terminal::table([if list == List::Resources { "URI" } else { "NAME" }, "DESCRIPTION"], rows)
}

pub(super) fn result(result: &Object, format: Format) -> String {
    if format == Format::Json {
        return result.json().text().to_owned();
    }
    let mut blocks: Vec<String> =
        result.items("content").filter_map(Json::as_object).map(|block| content(&block)).collect();
    if blocks.is_empty() {
        blocks.extend(result.get("structuredContent").map(|structured| structured.text().to_owned()));
    }
    terminal::for_stdout(&blocks.join("\n")).into_owned()
}

fn content(block: &Object) -> String {
    let resource = block.object("resource");
    let holder = resource.as_ref().unwrap_or(block);
    if let Some(text) = holder.string("text") {
        return text.into_owned();
    }
    let kind = block.string("type").unwrap_or_default();
    let about = holder.string("uri").or_else(|| holder.string("mimeType")).unwrap_or_default();
    format!("[{kind}: {about}; `--format json` shows it whole]")
}

fn summary(description: &str) -> String {
    let first_line = description.trim().lines().next().unwrap_or_default();
    match first_line.char_indices().nth(DESCRIPTION_WIDTH) {
        Some((cut, _)) => format!("{}…", first_line[..cut].trim_end()),
        None => first_line.to_owned(),
    }
}
