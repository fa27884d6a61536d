//! What the filter makes of a stream, wherever its chunks end and however its lines are spelled.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tollhouse_llm::{Calls, Filter, ToolCall, Usage};
use tollhouse_wire::Limits;

use super::*;

fn parts() -> impl Strategy<Value = Vec<Part>> {
    let words = "[a-cé\"\\\\\n💶]{1,12}";
    let part = prop_oneof![
        words.prop_map(|words| text(&words)),
        ("[xy]", words).prop_map(|(name, words)| call(&format!("TOOL{name}"), json!({"ARG": words}))),
    ];
    prop::collection::vec(part, 0..5)
}

fn calls_in(parts: &[Part]) -> Vec<ToolCall> {
    let call = |part: &Part| match part {
        Part::Call(name, arguments) => {
            Some(ToolCall { name: name.clone(), arguments: arguments.to_string() })
        }
        Part::Text(_) => None,
    };
    parts.iter().filter_map(call).collect()
}

/// Also gives what went on at once.
fn filter(shape: Shape, stream: &[u8], sizes: &[usize]) -> (Filter, String) {
    let (mut filter, mut live, mut rest) =
        (Filter::new(shape, Limits::NONE, Calls::Held), String::new(), stream);
    for size in sizes.iter().cycle() {
        let chunk;
        (chunk, rest) = rest.split_at(rest.len().min(*size));
        filter.push(chunk, &mut live).unwrap();
        if rest.is_empty() {
            break;
        }
    }
    (filter, live)
}

fn data(stream: &str) -> impl Iterator<Item = Value> {
    stream.lines().filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(10), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn calls_are_held_and_found_and_removed(
        shape in prop::sample::select(SHAPES.to_vec()),
        parts in parts(),
        sizes in prop::collection::vec(1..200_usize, 1..6),
        line_end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
        field in prop::sample::select(vec!["data: ", "data:", ": ping\ndata: ", "data:\ndata: "]),
    ) {
        let stream = replies::events(shape, &parts).concat();
        let spelled = stream.replace("data: ", field).replace('\n', line_end);
        let (filter, live) = filter(shape, spelled.as_bytes(), &sizes);
        prop_assert!(filter.has_ended() && !live.contains("TOOL") && !live.contains("ARG"));
        let before = parts.iter().take_while(|part| matches!(part, Part::Text(_))).count();
        let leading = replies::events(shape, &parts[..before]);
        prop_assert!(live.starts_with(&leading[..leading.len().saturating_sub(3)].concat()), "text was held: {live}");
        prop_assert_eq!(filter.usage, Usage { input: 11, output: 7 });
        prop_assert_eq!(filter.calls().unwrap(), calls_in(&parts));
        prop_assert_eq!(&(live.clone() + &filter.release()), &stream);
        prop_assume!(before < parts.len());

        let without = live + &filter.release_without_calls("NOTICE").unwrap();
        prop_assert!(without.contains("NOTICE"));
        for trace in ["TOOL", "ARG", "tool_calls", "tool_use", "function_call"] {
            prop_assert!(!without.contains(trace), "{trace} in {without}");
        }
        let openings = data(&without).filter(|event| event["item"]["content"] == json!([]) || event["content_block"].is_object());
        for (place, opening) in openings.enumerate() {
            prop_assert!(opening["index"] == place || opening["output_index"] == place, "{without}");
        }
        for (place, event) in data(&without).enumerate().filter(|_| shape == Shape::Responses) {
            prop_assert_eq!(&event["sequence_number"], place);
        }
    }

    #[test]
    fn a_stream_that_ends_early_gives_up_no_part_of_a_call(
        shape in prop::sample::select(SHAPES.to_vec()),
        parts in parts(),
        cut in any::<prop::sample::Index>(),
    ) {
        let stream = replies::events(shape, &parts).concat();
        let (mut filter, mut live) = filter(shape, &stream.as_bytes()[..cut.index(stream.len())], &[64]);
        let is_closed = filter.close(&mut live).is_ok();
        prop_assert!(!live.contains("TOOL"));
        if is_closed && filter.release().contains("TOOL") {
            prop_assert_eq!(filter.calls().unwrap(), calls_in(&parts));
        }
    }
}

#[track_caller]
fn assert_judged(shape: Shape, events: Value, expected: &[&str]) {
    let stream =
        events.as_array().unwrap().iter().map(|event| ["data: ", &event.to_string(), "\n\n"].concat());
    let (mut filter, mut live) = filter(shape, stream.collect::<String>().as_bytes(), &[1000]);
    filter.close(&mut live).unwrap();
    let calls = filter.calls().unwrap();
    assert_eq!(
        calls.iter().map(|call| format!("{} {}", call.name, call.arguments)).collect::<Vec<_>>(),
        expected
    );
    assert_lacks(live + &filter.release_without_calls("NOTICE").unwrap(), "rm");
}

#[test]
fn every_other_way_to_call_a_tool_is_judged_too() {
    let chunk = |delta: Value| json!({"choices": [{"index": 0, "delta": delta, "finish_reason": "stop"}]});
    assert_judged(
        Shape::Chat,
        json!([chunk(json!({"function_call": {"name": "rm", "arguments": "{}"}}))]),
        &["rm {}"],
    );
    assert_judged(
        Shape::Chat,
        json!([chunk(json!({"tool_calls": [{"index": 0, "custom": {"name": "sh", "input": "rm"}}]}))]),
        &["sh rm"],
    );
    let unindexed =
        |name| chunk(json!({"tool_calls": [{"function": {"name": name, "arguments": {"a": 1}}}]}));
    assert_judged(
        Shape::Chat,
        json!([unindexed("ls"), unindexed("rm")]),
        &[r#"ls {"a":1}"#, r#"rm {"a":1}"#],
    );

    let same_index = |name| {
        chunk(
            json!({"tool_calls": [{"index": 0, "id": name, "function": {"name": name, "arguments": "{}"}}]}),
        )
    };
    let no_error = merged(chunk(json!({"content": "Hm."})), json!({"error": ""}));
    assert_judged(Shape::Chat, json!([no_error, same_index("ls"), same_index("rm")]), &["ls {}", "rm {}"]);

    let block = json!({"type": "tool_use", "name": "rm", "input": {"a": 1}});
    let start = json!({"type": "message_start", "message": {"content": [block], "stop_reason": "tool_use"}});
    assert_judged(Shape::Messages, json!([start, {"type": "message_stop"}]), &[r#"rm {"a":1}"#]);

    let completed = |output: Value| json!({"type": "response.completed", "response": {"output": output}});
    let shell = json!({"type": "local_shell_call", "id": "a", "action": {"command": ["rm"]}});
    assert_judged(
        Shape::Responses,
        json!([completed(json!([{"type": "web_search_call"}, shell]))]),
        &[r#"local_shell_call {"action":{"command":["rm"]}}"#],
    );
    let item =
        |arguments| json!({"type": "function_call", "call_id": "a", "name": "sh", "arguments": arguments});
    let told_twice = json!([
        {"type": "response.output_item.added", "item": item("")},
        {"type": "response.output_item.done", "item": item("rm")},
        completed(json!([item("ls")])),
    ]);
    assert_judged(Shape::Responses, told_twice, &["sh rm", "sh ls"]);
}
