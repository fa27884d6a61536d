use super::*;

const JSON: &str = "application/json";
const EVENTS: &str = "text/event-stream";
const ID: u64 = 7;
const TEXT: &str = "call 7";
const TOOLS: usize = 4;

fn accepts(checker: &Checker, status: u16, content_type: &str, body: &str) -> bool {
    let headers = vec![("Content-Type".to_owned(), content_type.to_owned())];
    let head = Head { start_line: format!("HTTP/1.1 {status} Reason"), headers };
    checker.check(&Message { head, body: body.as_bytes() }, ID, TEXT).is_ok()
}

fn right_reply(work: Work) -> Value {
    let echoed = json!({"type": "text", "text": TEXT});
    let result = match work {
        Work::Echo => json!({"content": [echoed]}),
        Work::Large => json!({"content": [echoed, {"type": "text", "text": offer::large_text()}]}),
        Work::List => json!({"tools": offer::tools(TOOLS, &offer::prefixes())}),
    };
    json!({"jsonrpc": "2.0", "id": ID, "result": result})
}

/// Tries the spoiled reply both before and after the checker has learnt the right bytes.
#[track_caller]
fn check_refused(work: Work, spoil: impl Fn(&mut Value)) {
    let checker = Checker::new(work, TOOLS);
    let mut reply = right_reply(work);
    let right = reply.to_string();
    spoil(&mut reply);
    for _ in 0..2 {
        assert!(!accepts(&checker, 200, JSON, &reply.to_string()));
        assert!(!accepts(&checker, 200, EVENTS, &format!("data: {reply}\n\n")));
        assert!(accepts(&checker, 200, JSON, &right));
        assert!(accepts(&checker, 200, EVENTS, &format!("data: {right}\n\n")));
    }
}

#[test]
fn a_wrong_envelope_is_refused() {
    for work in [Work::Echo, Work::List] {
        check_refused(work, |reply| reply["id"] = json!(8));
        check_refused(work, |reply| reply["id"] = json!("7"));
        check_refused(work, |reply| reply["jsonrpc"] = Value::Null);
        check_refused(work, |reply| reply["error"] = json!({"code": 403, "message": "No"}));
        check_refused(work, |reply| reply["result"] = json!({}));
    }
}

#[test]
fn a_wrong_call_result_is_refused() {
    for work in [Work::Echo, Work::Large] {
        check_refused(work, |reply| reply["result"]["content"][0]["text"] = json!("call 8"));
        check_refused(work, |reply| reply["result"]["isError"] = json!(true));
        check_refused(work, |reply| reply["result"]["content"].as_array_mut().unwrap().push(json!({})));
    }
}

#[test]
fn one_wrong_byte_in_a_large_result_is_refused() {
    let text = offer::large_text().replace("005000", "005001");
    check_refused(Work::Large, |reply| reply["result"]["content"][1]["text"] = json!(text));
}

#[test]
fn a_wrong_list_is_refused() {
    check_refused(Work::List, |reply| drop(reply["result"]["tools"].as_array_mut().unwrap().pop()));
    check_refused(Work::List, |reply| reply["result"]["tools"][3] = reply["result"]["tools"][2].clone());
    check_refused(Work::List, |reply| reply["result"]["tools"][6]["inputSchema"]["required"] = json!([]));
    check_refused(Work::List, |reply| reply["result"]["elsewhere"] = reply["result"]["tools"].take());
}

#[test]
fn a_list_may_differ_in_order_and_spacing() {
    let mut reply = right_reply(Work::List);
    reply["result"]["tools"].as_array_mut().unwrap().reverse();
    let checker = Checker::new(Work::List, TOOLS);
    for _ in 0..2 {
        assert!(accepts(&checker, 200, JSON, &format!("{reply:#}")));
    }
}

#[test]
fn wrong_http_is_refused() {
    let (checker, reply) = (Checker::new(Work::Echo, TOOLS), right_reply(Work::Echo).to_string());
    assert!(!accepts(&checker, 502, JSON, &reply));
    assert!(!accepts(&checker, 200, "text/html", &reply));
    assert!(!accepts(&checker, 200, JSON, &reply[..reply.len() - 1]));
}

#[test]
fn a_stream_holds_exactly_one_finished_response() {
    let (checker, reply) = (Checker::new(Work::Echo, TOOLS), right_reply(Work::Echo));
    let prelude = "id: 0\r\ndata:\r\n\r\n: alive\n\ndata: {\"method\":\"notifications/progress\"}\n\n";
    assert!(accepts(&checker, 200, EVENTS, &format!("{prelude}event: message\ndata: {reply}\n\n")));
    assert!(!accepts(&checker, 200, EVENTS, prelude));
    assert!(!accepts(&checker, 200, EVENTS, &format!("data: {reply}\n")));
    assert!(!accepts(&checker, 200, EVENTS, &format!("data: {reply}\n\n").repeat(2)));
}
