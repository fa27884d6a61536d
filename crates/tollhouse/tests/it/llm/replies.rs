//! A model's reply in each shape, whole and as a stream.

use serde_json::{Value, json};
use tollhouse_llm::Shape;

#[derive(Debug, Clone)]
pub enum Part {
    Text(String),
    /// A tool's name, and its arguments.
    Call(String, Value),
}

fn has_calls(parts: &[Part]) -> bool {
    parts.iter().any(|part| matches!(part, Part::Call(..)))
}

fn pieces(text: &str) -> Vec<String> {
    text.chars().collect::<Vec<_>>().chunks(5).map(String::from_iter).collect()
}

pub fn whole(shape: Shape, parts: &[Part]) -> Value {
    let items = parts.iter().enumerate().map(|(index, part)| item(shape, index, part));
    match shape {
        Shape::Chat => {
            let (calls, texts): (Vec<_>, Vec<_>) = items.partition(Value::is_object);
            let mut message = json!({"role": "assistant", "content": texts.iter().filter_map(Value::as_str).collect::<String>()});
            if has_calls(parts) {
                message["tool_calls"] = calls.into();
            }
            let choice = json!({"index": 0, "message": message, "finish_reason": if has_calls(parts) { "tool_calls" } else { "stop" }});
            json!({"id": "c", "object": "chat.completion", "created": 1, "model": "main", "choices": [choice], "usage": {"prompt_tokens": 11, "completion_tokens": 7}})
        }
        Shape::Responses => {
            json!({"id": "r", "object": "response", "status": "completed", "model": "main", "output": items.collect::<Value>(), "usage": {"input_tokens": 11, "output_tokens": 7}})
        }
        Shape::Messages => {
            let (stop, usage) = (
                if has_calls(parts) { "tool_use" } else { "end_turn" },
                json!({"input_tokens": 8, "cache_read_input_tokens": 3, "output_tokens": 7}),
            );
            json!({"id": "m", "type": "message", "role": "assistant", "model": "main", "content": items.collect::<Value>(), "stop_reason": stop, "usage": usage})
        }
    }
}

fn item(shape: Shape, index: usize, part: &Part) -> Value {
    let id = format!("id_{index}");
    match (shape, part) {
        (Shape::Chat, Part::Text(text)) => json!(text),
        (Shape::Chat, Part::Call(name, arguments)) => {
            json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments.to_string()}})
        }
        (Shape::Responses, Part::Text(text)) => {
            json!({"id": id, "type": "message", "role": "assistant", "content": [{"type": "output_text", "text": text, "annotations": []}]})
        }
        (Shape::Responses, Part::Call(name, arguments)) => {
            json!({"id": id, "call_id": format!("call_{index}"), "type": "function_call", "name": name, "arguments": arguments.to_string()})
        }
        (Shape::Messages, Part::Text(text)) => json!({"type": "text", "text": text}),
        (Shape::Messages, Part::Call(name, arguments)) => {
            json!({"type": "tool_use", "id": id, "name": name, "input": arguments})
        }
    }
}

/// The text of each event.
pub fn events(shape: Shape, parts: &[Part]) -> Vec<String> {
    let named = |event: Value| format!("event: {}\ndata: {event}\n\n", event["type"].as_str().unwrap());
    match shape {
        Shape::Chat => chunks(parts)
            .iter()
            .map(|chunk| format!("data: {chunk}\n\n"))
            .chain(["data: [DONE]\n\n".into()])
            .collect(),
        Shape::Responses => of_response(parts).into_iter().map(named).collect(),
        Shape::Messages => of_message(parts).into_iter().map(named).collect(),
    }
}

fn chunks(parts: &[Part]) -> Vec<Value> {
    let whole = whole(Shape::Chat, parts);
    let chunk = |choices: Value| json!({"id": "c", "object": "chat.completion.chunk", "created": 1, "model": "main", "choices": choices});
    let (mut deltas, mut index) = (vec![json!({"role": "assistant"})], 0);
    for part in parts {
        match part {
            Part::Text(text) => deltas.extend(pieces(text).iter().map(|piece| json!({"content": piece}))),
            Part::Call(name, arguments) => {
                deltas.push(json!({"tool_calls": [{"index": index, "id": format!("id_{index}"), "type": "function", "function": {"name": name, "arguments": ""}}]}));
                let more =
                    |piece| json!({"tool_calls": [{"index": index, "function": {"arguments": piece}}]});
                deltas.extend(pieces(&arguments.to_string()).into_iter().map(more));
                index += 1;
            }
        }
    }
    let mut chunks: Vec<_> = deltas
        .iter()
        .map(|delta| chunk(json!([{"index": 0, "delta": delta, "finish_reason": null}])))
        .collect();
    chunks.push(chunk(
        json!([{"index": 0, "delta": {}, "finish_reason": whole["choices"][0]["finish_reason"]}]),
    ));
    chunks.push(chunk(json!([])));
    chunks.last_mut().unwrap()["usage"] = whole["usage"].clone();
    chunks
}

fn of_response(parts: &[Part]) -> Vec<Value> {
    let mut all = vec![
        json!({"type": "response.created", "response": {"id": "r", "status": "in_progress", "output": []}}),
    ];
    for (index, part) in parts.iter().enumerate() {
        let done = item(Shape::Responses, index, part);
        let event = |kind: &str, key: &str, value: Value| json!({"type": format!("response.{kind}"), "output_index": index, "item_id": done["id"], "content_index": 0, key: value});
        let mut opened = done.clone();
        let (kind, key, text) = match part {
            Part::Text(text) => ("output_text", "text", text.clone()),
            Part::Call(_, arguments) => ("function_call_arguments", "arguments", arguments.to_string()),
        };
        if key == "text" {
            opened["content"] = json!([])
        } else {
            opened[key] = json!("")
        }
        all.push(event("output_item.added", "item", opened));
        all.extend(
            (key == "text")
                .then(|| event("content_part.added", "part", json!({"type": "output_text", "text": ""}))),
        );
        all.extend(pieces(&text).iter().map(|piece| event(&format!("{kind}.delta"), "delta", json!(piece))));
        all.extend([
            event(&format!("{kind}.done"), key, json!(text)),
            event("output_item.done", "item", done.clone()),
        ]);
    }
    all.push(json!({"type": "response.completed", "response": whole(Shape::Responses, parts)}));
    for (number, event) in all.iter_mut().enumerate() {
        event["sequence_number"] = number.into();
    }
    all
}

fn of_message(parts: &[Part]) -> Vec<Value> {
    let mut opened = whole(Shape::Messages, &[]);
    (opened["stop_reason"], opened["usage"]["output_tokens"]) = (Value::Null, json!(1));
    let mut all = vec![json!({"type": "message_start", "message": opened})];
    for (index, part) in parts.iter().enumerate() {
        let (empty, kind, key, text) = match part {
            Part::Text(text) => (Part::Text(String::new()), "text_delta", "text", text.clone()),
            Part::Call(name, arguments) => (
                Part::Call(name.clone(), json!({})),
                "input_json_delta",
                "partial_json",
                arguments.to_string(),
            ),
        };
        all.push(json!({"type": "content_block_start", "index": index, "content_block": item(Shape::Messages, index, &empty)}));
        all.extend(pieces(&text).iter().map(|piece| json!({"type": "content_block_delta", "index": index, "delta": {"type": kind, key: piece}})));
        all.push(json!({"type": "content_block_stop", "index": index}));
    }
    let stop = &whole(Shape::Messages, parts)["stop_reason"];
    all.push(json!({"type": "message_delta", "delta": {"stop_reason": stop}, "usage": {"output_tokens": 7}}));
    all.push(json!({"type": "message_stop"}));
    all
}
