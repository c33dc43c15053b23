//! Reading a config file, however an editor saved it, and reporting errors with their line.

use std::{
    fs::File,
    io::Read,
    ops::Range,
    path::{Path, PathBuf},
};

use toml::Spanned;
use toml_parser::{Source, lexer::TokenKind};

use crate::{Error, sys::socket::MAX_PATH};

const MAX_FILE: u64 = 256 << 20;

/// An error in a config, with its byte offset in the text.
#[derive(Debug)]
pub(super) struct Fault {
    offset: usize,
    pub message: String,
}

impl Fault {
    pub fn at<T>(value: &Spanned<T>, message: impl Into<String>) -> Self {
        Self::within(value.span(), message)
    }

    pub fn within(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { offset: span.start, message: message.into() }
    }

    pub fn line(&self, text: &str) -> usize {
        1 + text.bytes().take(self.offset).filter(|&byte| byte == b'\n').count()
    }
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        let message = error.message().trim().replace("field `", "key `").replace('\n', "; ");
        Self::within(error.span().unwrap_or_default(), likely_key(&message).unwrap_or(message))
    }
}

/// For an unknown key, serde lists every valid one. This returns a message with only the likeliest.
fn likely_key(message: &str) -> Option<String> {
    let mut keys = message.strip_prefix("unknown key ")?.split('`').skip(1).step_by(2);
    let written = keys.next()?;
    let likeness = |key: &&str| (strsim::jaro(&written.to_ascii_lowercase(), key) * 100.0) as u8;
    let likely = keys.max_by_key(likeness).filter(|key| likeness(key) >= 80)?;
    Some(format!("unknown key `{written}`: did you mean `{likely}`?"))
}

/// Returns a fault at a value unless the condition holds.
macro_rules! require {
    ($condition:expr, $at:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::config::source::Fault::at($at, format!($($message)+)));
        }
    };
}
pub(super) use require;

pub(super) fn span<T>(written: &Option<Spanned<T>>) -> Option<Range<usize>> {
    written.as_ref().map(Spanned::span)
}

pub(super) fn is_set(flag: &Option<Spanned<bool>>) -> bool {
    flag.as_ref().is_some_and(|flag| *flag.as_ref())
}

/// Returns a flag's place in the file, if it is set to true.
pub(super) fn on(flag: &Option<Spanned<bool>>) -> Option<Range<usize>> {
    span(flag).filter(|_| is_set(flag))
}

/// Fails at the first of these keys that the file has, with `why` as the message.
pub(super) fn refuse_keys<const N: usize>(
    keys: [(&str, Option<Range<usize>>); N],
    why: &str,
) -> Result<(), Fault> {
    let written = keys.into_iter().find_map(|(key, span)| Some((key, span?)));
    written.map_or(Ok(()), |(key, span)| Err(Fault::within(span, format!("`{key}` {why}"))))
}

/// Resolves and checks the path of a Unix socket. `at` is its place in the file.
pub(super) fn socket_path(folder: &Path, path: &Path, at: Range<usize>) -> Result<PathBuf, Fault> {
    let whole = folder.join(path);
    let bytes = path.as_os_str().as_encoded_bytes();
    let fault = if bytes.is_empty() || bytes.ends_with(b"/") || bytes.contains(&0) {
        format!("{path:?} cannot be a socket: name a file")
    } else if whole.as_os_str().len() > MAX_PATH {
        format!("{whole:?} is too long for a socket: write a path of up to {MAX_PATH} bytes")
    } else {
        return Ok(whole);
    };
    Err(Fault::within(at, fault))
}

/// Reads a file. `parse` gets its text, and the folder that its relative paths start from.
pub(super) fn load<T>(
    path: &Path,
    parse: impl Fn(&str, &Path) -> Result<T, Fault>,
) -> Result<T, Error> {
    interpret(path, &read(path)?, parse)
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let (name, mut bytes) = (path.display(), Vec::new());
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| Error(format!("{name}: cannot read it: {error}")))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(Error(format!("{name}: a config may have at most {} MB", MAX_FILE >> 20)));
    }
    Ok(bytes)
}

pub(super) fn interpret<T>(
    path: &Path,
    bytes: &[u8],
    parse: impl Fn(&str, &Path) -> Result<T, Fault>,
) -> Result<T, Error> {
    let name = path.display();
    let text = decode(bytes).map_err(|line| {
        Error(format!("{name}:{line}: this is neither UTF-8 nor UTF-16: save the file as UTF-8"))
    })?;
    parse(&text, path.parent().unwrap_or(path)).map_err(|fault| {
        let line = fault.line(&text);
        let hint = text.lines().nth(line - 1).and_then(pasting_hint).unwrap_or_default();
        Error(format!("{name}:{line}: {}{hint}", fault.message))
    })
}

/// Returns the text with Unix line ends, or the number of the first line that is neither UTF-8 nor
/// UTF-16.
pub(super) fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let mut text = String::new();
        for character in char::decode_utf16(units.iter().copied().map(unit)) {
            text.push(character.map_err(|_| text.split('\n').count())?);
        }
        if odd.is_empty() { Ok(text) } else { Err(text.split('\n').count()) }
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = bytes.iter().take(error.utf8_error().valid_up_to());
            1 + valid.filter(|&&byte| byte == b'\n').count()
        })?,
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    Ok(if text.is_ascii() { text } else { with_plain_spaces(&text) })
}

/// Replaces no-break spaces and similar characters, which web pages indent with and TOML refuses.
/// Inside quotes they stay, since a password may have one.
fn with_plain_spaces(text: &str) -> String {
    let is_invisible = |c| matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}');
    let is_odd = |c: char| !c.is_ascii() && (c.is_whitespace() || is_invisible(c));
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    // The lexer reads such a space and a following quote as one word, so lexing starts again after
    // each.
    let first_outside_quotes = |text: &str| {
        let words = Source::new(text).lex().filter(|token| token.kind() == TokenKind::Atom);
        let mut spans = words.map(|word| word.span().start()..word.span().end());
        spans.find_map(|span| Some(span.start + text.get(span)?.find(is_odd)?))
    };
    while let Some((before, after)) =
        first_outside_quotes(rest).and_then(|at| rest.split_at_checked(at))
    {
        let mut after = after.chars();
        plain.push_str(before);
        plain.extend(after.next().filter(|&c| !is_invisible(c)).map(|_| ' '));
        rest = after.as_str();
    }
    plain + rest
}

/// Pasting brings along code fences, and characters that only look like TOML's.
fn pasting_hint(line: &str) -> Option<&'static str> {
    if line.trim_start().starts_with("```") {
        return Some(" (this line is a Markdown code fence: delete it)");
    }
    line.split('#').next()?.chars().find_map(|character| match character {
        '“' | '”' | '‘' | '’' => Some(" (this line has curly quotes: use straight ones)"),
        '\u{a0}' | '\u{200b}' => Some(" (this line has a no-break or zero-width space: retype it)"),
        '–' | '—' => Some(" (this line has a long dash: use a hyphen)"),
        _ => None,
    })
}
