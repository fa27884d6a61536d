use proptest::prelude::*;
use tollhouse_wire::{Frame, LineDecoder, Piece, header, sse};

use crate::{json_text, seeded};

fn show(piece: Piece) -> String {
    match piece {
        Piece::Whole(bytes) => String::from_utf8(bytes.into()).unwrap(),
        Piece::Skipped(malformed) => format!("skipped {}", malformed.reply_id()),
    }
}

fn lines(input: &[u8], chunk_size: usize, limit: usize) -> Vec<String> {
    let (mut decoder, mut pieces) = (LineDecoder::new(limit), Vec::new());
    for mut chunk in input.chunks(chunk_size) {
        pieces.extend(std::iter::from_fn(|| decoder.decode(&mut chunk)));
    }
    pieces.into_iter().chain(decoder.finish()).map(show).collect()
}

fn events(input: &[u8], chunk_size: usize, limit: usize) -> Vec<String> {
    let (mut decoder, mut events) = (sse::Decoder::new(limit), Vec::new());
    for mut chunk in input.chunks(chunk_size) {
        events.extend(std::iter::from_fn(|| decoder.decode(&mut chunk)));
    }
    events
        .into_iter()
        .chain(decoder.finish())
        .map(|event| format!("{}|{}", event.name, show(event.data)))
        .collect()
}

#[test]
fn an_oversized_message_is_skipped_with_its_id_and_the_next_is_read() {
    let big = format!(r#"{{"result":{{"id":1,"text":"\"id\":2,{}"}},"id":"three"}}"#, "x".repeat(500));
    for chunk_size in [1, 7, 1000] {
        assert_eq!(
            lines(format!("{big}\n\r\n{{}}").as_bytes(), chunk_size, 100),
            [r#"skipped "three""#, "{}"]
        );
        let stream = format!("data: {big}\n\ndata: {{}}\n\n");
        assert_eq!(events(stream.as_bytes(), chunk_size, 100), [r#"|skipped "three""#, "|{}"]);
    }
}

#[test]
fn event_streams_are_read_as_servers_really_send_them() {
    for (stream, expected) in [
        ("event: endpoint\r\ndata: /m\r\n\r\n", &["endpoint|/m"][..]),
        ("data:a\rdata:  b\r\rdata: c\r\r", &["|a\n b", "|c"]),
        ("\u{FEFF}data: a\n\n", &["|a"]),
        (": comment\nid: 1\nretry: 5\ndata:\n\nevent: x\n\ndata: a", &["|a"]),
        ("\n{\"bare\":\n\n1}", &["|{\"bare\":\n\n1}"]),
    ] {
        for chunk_size in [1, 2, 100] {
            assert_eq!(events(stream.as_bytes(), chunk_size, 100), expected, "{stream:?}");
        }
    }
}

#[test]
fn header_values_are_encoded_as_the_specification_shows() {
    assert_eq!(header::encode("us-west1"), "us-west1");
    assert_eq!(header::encode(" padded "), "=?base64?IHBhZGRlZCA=?=");
    assert_eq!(header::encode("=?base64?literal?="), "=?base64?PT9iYXNlNjQ/bGl0ZXJhbD89?=");
    assert_eq!(header::decode(b"=?base64?IHBhZGRlZCA?="), None);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_framed_message_is_read_back_as_one(text in json_text::object("[ \r\n]{0,2}"), chunk_size in 1..64_usize) {
        let (frame, flat) = (Frame::from(text.clone()), text.replace(['\r', '\n'], " "));
        prop_assert_eq!(lines(&frame.to_line().repeat(2), chunk_size, 1 << 20), [flat.as_str(); 2]);
        let event = format!("message|{flat}");
        prop_assert_eq!(events(&frame.to_event().repeat(2), chunk_size, 1 << 20), [event.as_str(); 2]);
    }

    #[test]
    fn any_text_survives_a_header(text in "(=\\?base64\\?)?[ \t\ra-zé]{0,8}(\\?=)?") {
        let encoded = header::encode(&text);
        prop_assert!(encoded.bytes().all(|byte| (0x20..0x7F).contains(&byte)));
        prop_assert_eq!(header::decode(encoded.trim().as_bytes()), Some(text.as_str().into()));
    }
}
