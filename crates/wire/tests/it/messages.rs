use proptest::prelude::*;
use serde_json::Value;
use tollhouse_wire::{Document, Fault, Json, Kind, Limits, Message, code};

use crate::{LIMITS, json_text, seeded};

fn refusal(text: &str) -> (i64, String, Fault) {
    let malformed = Message::parse(text.to_owned(), LIMITS).unwrap_err();
    (malformed.to_error().code, malformed.reply_id().to_owned(), malformed.fault)
}

fn request(params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","method":"m","params":{params},"id":7}}"#)
}

#[test]
fn each_kind_is_recognised_also_with_null_for_an_absent_field() {
    for (text, kind) in [
        (r#"{"jsonrpc":"2.0","id":"a","method":"m"}"#, Kind::Request),
        ("\u{FEFF} {\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"m\",\"params\":null}\r\n", Kind::Request),
        (r#"{"jsonrpc":"2.0","method":"m"}"#, Kind::Notification),
        (r#"{"jsonrpc":"2.0","id":1,"result":{},"error":null}"#, Kind::Result),
        (r#"{"jsonrpc":"2.0","id":null,"error":{"code":1,"message":""}}"#, Kind::Error),
    ] {
        assert_eq!(Message::parse(text, LIMITS).unwrap().kind(), kind, "{text}");
    }
}

#[test]
fn what_is_not_one_json_rpc_message_is_an_invalid_request() {
    for (text, id) in [
        (r#"[{"jsonrpc":"2.0","id":1,"method":"m"}]"#, "null"),
        ("42", "null"),
        (r#"{"id":1,"method":"m"}"#, "1"),
        (r#"{"jsonrpc":"2.0","id":null,"method":"m"}"#, "null"),
        (r#"{"jsonrpc":"2.0","id":{},"method":"m"}"#, "null"),
        (r#"{"jsonrpc":"2.0","id":"x","method":5}"#, r#""x""#),
        (r#"{"jsonrpc":"2.0","id":1,"method":"m","params":[]}"#, "1"),
        (r#"{"jsonrpc":"2.0","id":1,"method":"m","result":{}}"#, "1"),
        (r#"{"jsonrpc":"2.0","id":1,"id":2,"method":"m"}"#, "null"),
    ] {
        let (code, refused_id, _) = refusal(text);
        assert_eq!((code, refused_id.as_str()), (code::INVALID_REQUEST, id), "{text}");
    }
}

#[test]
fn broken_json_is_a_parse_error_without_an_id() {
    for text in [
        "",
        "{",
        r#"{"id":1,}"#,
        r#"{"id":1} x"#,
        "{\"a\":\"\n\"}",
        r#"{"a":01}"#,
        r#"{"a":"\x"}"#,
        r#"{"a":NaN}"#,
    ] {
        let (code, id, _) = refusal(text);
        assert_eq!((code, id.as_str()), (code::PARSE_ERROR, "null"), "{text}");
    }
    assert_eq!(Message::parse(&b"{\"a\":\"\xFF\"}"[..], LIMITS).unwrap_err().fault, Fault::Encoding);
}

#[test]
fn a_duplicate_key_is_refused_at_any_depth_however_it_is_escaped() {
    let many: Vec<String> = (0..40).map(|index| format!(r#""k{index}":0"#)).collect();
    for (params, key) in [
        (r#"{"name":"a","name":"b"}"#.to_owned(), "name"),
        (r#"{"name":"a","n\u0061me":"b"}"#.to_owned(), "name"),
        (r#"{"arguments":{"x":[{"😀":1,"\ud83d\uDE00":2}]}}"#.to_owned(), "😀"),
        (r#"{"arguments":{"a/b":1,"a\/b":2}}"#.to_owned(), "a/b"),
        (format!(r#"{{"arguments":{{{},"\u006b7":1}}}}"#, many.join(",")), "k7"),
    ] {
        assert_eq!(
            refusal(&request(&params)),
            (code::INVALID_REQUEST, "7".into(), Fault::DuplicateKey(key.into()))
        );
    }
}

#[test]
fn a_key_that_a_lenient_parser_takes_for_a_deciding_one_is_refused() {
    for text in [
        request(r#"{"name":"read","Name":"delete"}"#),
        request(r#"{"name":"read","argumentſ":{}}"#),
        request(r#"{"name\u0000x":"delete","name":"read"}"#),
        r#"{"jsonrpc":"2.0","id":7,"method":"ping","METHOD":"tools/call"}"#.to_owned(),
    ] {
        assert!(matches!(refusal(&text).2, Fault::LookalikeKey { .. }), "{text}");
    }
    assert!(Message::parse(request(r#"{"arguments":{"a":1,"A":2}}"#), LIMITS).is_ok());
}

#[test]
fn the_limits_are_exact() {
    let nested =
        |depth: usize| request(&format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 2), "]".repeat(depth - 2)));
    assert!(Message::parse(nested(16), LIMITS).is_ok());
    assert_eq!(refusal(&nested(17)), (code::INVALID_REQUEST, "7".into(), Fault::TooDeep(16)));
    assert_eq!(refusal(&nested(100_000)).2, Fault::TooDeep(16));
    let size = request("{}").len();
    assert!(Message::parse(request("{}"), Limits { size, ..LIMITS }).is_ok());
    assert!(Message::parse(request("{ }"), Limits { size, ..LIMITS }).is_err());
}

fn rebuild(json: Json) -> Value {
    if let Some(object) = json.as_object() {
        object.iter().map(|(key, value)| (key.into_owned(), rebuild(value))).collect()
    } else if let Some(items) = json.as_array() {
        items.map(rebuild).collect()
    } else if let Some(text) = json.as_str() {
        text.into()
    } else {
        serde_json::from_str(json.text()).unwrap()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn views_read_what_serde_json_reads(text in json_text::value("[ \t\r\n]{0,2}")) {
        let document = Document::parse(&text, 16).unwrap();
        prop_assert_eq!(rebuild(document.json()), serde_json::from_str::<Value>(&text).unwrap());
    }

    #[test]
    fn damaged_text_is_judged_as_serde_json_judges_it(
        text in json_text::value(" ?"),
        place: prop::sample::Index,
        removed in 0..3_usize,
        inserted in r#"[\x00\x1f\x7f"\\{}\[\],:.eE0u -]{0,2}"#,
    ) {
        let mut letters: Vec<char> = text.chars().collect();
        let at = place.index(letters.len());
        letters.splice(at..letters.len().min(at + removed), inserted.chars());
        let text: String = letters.into_iter().collect();
        let is_json = serde_json::from_str::<&serde_json::value::RawValue>(&text).is_ok();
        match Document::parse(&text, 64) {
            Err(Fault::DuplicateKey(_)) => {}
            ours => prop_assert_eq!(ours.is_ok(), is_json, "{}", text),
        }
    }
}
