//! The one validating pass over a stranger's JSON.

use std::borrow::Cow;

use crate::json::{Member, unescape};

/// Why some bytes are not a message that can be read in only one way.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the message is not valid UTF-8")]
    Encoding,
    #[error("invalid JSON at byte {at}: expected {expected}")]
    Syntax { at: usize, expected: &'static str },
    #[error("the key {0:?} appears twice in one object; send it once")]
    DuplicateKey(String),
    #[error("the key {found:?} could be mistaken for {field:?}; spell it exactly or leave it out")]
    LookalikeKey { found: String, field: &'static str },
    #[error("the message is nested more than {0} levels deep (`limits.nesting`)")]
    TooDeep(usize),
    #[error("the message is larger than {0} bytes (`limits.message`)")]
    TooLarge(usize),
    #[error("batches are not supported; send each message by itself")]
    Batch,
    #[error("not a JSON-RPC 2.0 message: {0}")]
    Envelope(&'static str),
}

/// The members of the outermost object, of its `params` or `result`, and of `params._meta`.
#[derive(Debug, Default, Clone)]
pub(crate) struct Outline {
    pub(crate) envelope: Vec<Member>,
    pub(crate) params: Vec<Member>,
    pub(crate) result: Vec<Member>,
    pub(crate) meta: Vec<Member>,
}

/// Validates `text`, which has no surrounding whitespace.
pub(crate) fn scan(text: &str, nesting: usize) -> Result<Outline, Fault> {
    let mut scanner =
        Scanner { text, at: 0, nesting, open_keys: Vec::with_capacity(16), outline: Outline::default() };
    scanner.value(0, Level::Envelope)?;
    if scanner.at < text.len() {
        return Err(scanner.expected("the end of the message"));
    }
    Ok(scanner.outline)
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Envelope,
    Params,
    Result,
    Meta,
    Deeper,
}

struct Scanner<'a> {
    text: &'a str,
    at: usize,
    nesting: usize,
    /// The decoded keys of every object that is still open, outermost first.
    open_keys: Vec<Cow<'a, str>>,
    outline: Outline,
}

impl Scanner<'_> {
    fn value(&mut self, depth: usize, level: Level) -> Result<(), Fault> {
        match self.peek() {
            Some(b'"') => self.string().map(drop),
            Some(b'{' | b'[') if depth == self.nesting => Err(Fault::TooDeep(self.nesting)),
            Some(b'{') => self.object(depth + 1, level),
            Some(b'[') => self.array(depth + 1),
            Some(b'-' | b'0'..=b'9') => self.number(),
            _ => self.word(),
        }
    }

    fn object(&mut self, depth: usize, level: Level) -> Result<(), Fault> {
        let origin = self.at;
        let first_key = self.open_keys.len();
        self.at += 1;
        self.skip_space();
        if self.eat(b'}') {
            return Ok(());
        }
        loop {
            let key_start = self.at;
            if self.peek() != Some(b'"') {
                return Err(self.expected("a key in double quotes"));
            }
            let escaped = self.string()?;
            let key_end = self.at;
            let spelled = &self.text[key_start + 1..key_end - 1];
            let key = if escaped { unescape(spelled) } else { Cow::Borrowed(spelled) };
            let inner = match (level, &*key) {
                (Level::Envelope, "params") => Level::Params,
                (Level::Envelope, "result") => Level::Result,
                (Level::Params, "_meta") => Level::Meta,
                _ => Level::Deeper,
            };
            self.open_keys.push(key);

            self.skip_space();
            if !self.eat(b':') {
                return Err(self.expected("`:`"));
            }
            self.skip_space();
            let value_start = self.at;
            self.value(depth, inner)?;
            let value_end = self.at;
            self.skip_space();

            if let Some(members) = self.outline.members(level) {
                members.push(Member {
                    key: key_start - origin..key_end - origin,
                    value: value_start - origin..value_end - origin,
                    end: self.at - origin,
                    escaped,
                });
            }
            if self.eat(b'}') {
                return self.close_keys(first_key);
            }
            if !self.eat(b',') {
                return Err(self.expected("`,` or `}`"));
            }
            self.skip_space();
        }
    }

    fn close_keys(&mut self, first: usize) -> Result<(), Fault> {
        let keys = &mut self.open_keys[first..];
        let repeated = if keys.len() <= 8 {
            keys.iter().enumerate().find(|(index, key)| keys[..*index].contains(key)).map(|(_, key)| key)
        } else {
            keys.sort_unstable();
            keys.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| &pair[0])
        };
        if let Some(key) = repeated {
            return Err(Fault::DuplicateKey(key.chars().take(80).collect()));
        }
        self.open_keys.truncate(first);
        Ok(())
    }

    fn array(&mut self, depth: usize) -> Result<(), Fault> {
        self.at += 1;
        self.skip_space();
        if self.eat(b']') {
            return Ok(());
        }
        loop {
            self.value(depth, Level::Deeper)?;
            self.skip_space();
            if self.eat(b']') {
                return Ok(());
            }
            if !self.eat(b',') {
                return Err(self.expected("`,` or `]`"));
            }
            self.skip_space();
        }
    }

    /// Passes a string, and tells whether it holds an escape.
    fn string(&mut self) -> Result<bool, Fault> {
        let bytes = self.text.as_bytes();
        let mut escaped = false;
        self.at += 1;
        loop {
            self.at += plain_run(&bytes[self.at..]);
            match &bytes[self.at..] {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(escaped);
                }
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => self.at += 2,
                [b'\\', b'u', rest @ ..]
                    if rest.len() >= 4 && rest[..4].iter().all(u8::is_ascii_hexdigit) =>
                {
                    self.at += 6;
                }
                [b'\\', ..] => return Err(self.expected("a valid escape")),
                [] => return Err(self.expected("a closing `\"`")),
                _ => return Err(self.expected("a control character to be escaped")),
            }
            escaped = true;
        }
    }

    fn number(&mut self) -> Result<(), Fault> {
        self.eat(b'-');
        if !self.eat(b'0') {
            self.digits()?;
        }
        if self.eat(b'.') {
            self.digits()?;
        }
        if self.eat(b'e') || self.eat(b'E') {
            let _signed = self.eat(b'+') || self.eat(b'-');
            self.digits()?;
        }
        Ok(())
    }

    fn digits(&mut self) -> Result<(), Fault> {
        let count = self.text.as_bytes()[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count == 0 { Err(self.expected("a digit")) } else { Ok(()) }
    }

    fn word(&mut self) -> Result<(), Fault> {
        let rest = &self.text.as_bytes()[self.at..];
        let word = ["true", "false", "null"].into_iter().find(|word| rest.starts_with(word.as_bytes()));
        self.at += word.ok_or_else(|| self.expected("a value"))?.len();
        Ok(())
    }

    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn skip_space(&mut self) {
        while self.peek().is_some_and(is_space) {
            self.at += 1;
        }
    }

    fn expected(&self, expected: &'static str) -> Fault {
        Fault::Syntax { at: self.at, expected }
    }
}

impl Outline {
    fn members(&mut self, level: Level) -> Option<&mut Vec<Member>> {
        match level {
            Level::Envelope => Some(&mut self.envelope),
            Level::Params => Some(&mut self.params),
            Level::Result => Some(&mut self.result),
            Level::Meta => Some(&mut self.meta),
            Level::Deeper => None,
        }
    }
}

pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

/// Counts the bytes before the first quote, backslash or control character, eight at a time.
fn plain_run(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xFF;
    // Sets the top bit of the first byte below `bound`. Later bits may be wrong, and are not used.
    let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let found = (below(word, 0x20) | equal(word, b'"') | equal(word, b'\\')) & (ONES << 7);
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)).count()
}
