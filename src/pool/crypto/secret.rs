//! What a user holds: a passphrase, or the bytes of a key file.

use icu_normalizer::ComposingNormalizerBorrowed;
use zeroize::Zeroizing;

/// The most that a character grows in NFKC.
const MOST_EXPANSION: usize = 11;
const BYTE_ORDER_MARK: char = '\u{feff}';

/// It is wiped when dropped.
#[derive(PartialEq, Eq)]
pub struct Secret(Zeroizing<Vec<u8>>);

/// The text in UTF-8, or in UTF-16 with a byte order mark.
fn text_of(bytes: &[u8]) -> Option<Zeroizing<String>> {
    // With all its room from the start, no growth leaves a copy behind.
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => {
            text.push_str(std::str::from_utf8(bytes).ok()?);
            return Some(text);
        }
    };
    let (pairs, []) = bytes.as_chunks() else {
        return None;
    };
    for character in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
        text.push(character.ok()?);
    }
    Some(text)
}

fn is_printable(text: &str) -> bool {
    text.chars()
        .all(|it| !it.is_control() || it.is_whitespace())
}

impl Secret {
    /// Text gives the same secret however it was saved: whatever its encoding, line endings, Unicode
    /// form and white space at either end. Other bytes are taken as they are.
    pub fn new(bytes: &[u8]) -> Self {
        let Some(text) = text_of(bytes).filter(|text| is_printable(text)) else {
            return Self(bytes.to_vec().into());
        };
        let text = text.trim_start_matches(BYTE_ORDER_MARK).trim();
        let normal = ComposingNormalizerBorrowed::new_nfkc().normalize_iter(text.chars());
        let mut secret = Zeroizing::new(String::with_capacity(MOST_EXPANSION * text.len()));
        let mut previous = ' ';
        for character in normal {
            match (previous, character) {
                ('\r', '\n') => {}
                (_, '\r') => secret.push('\n'),
                _ => secret.push(character),
            }
            previous = character;
        }
        Self(secret.as_bytes().to_vec().into())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// What may keep it from being the secret that its owner meant. Tells nothing of its contents.
    pub fn oddity(&self) -> Option<&'static str> {
        let text = std::str::from_utf8(&self.0).ok();
        let Some(text) = text.filter(|text| is_printable(text)) else {
            return Some(
                "it is not text in UTF-8, so every byte counts, a line ending too; save a passphrase as UTF-8",
            );
        };
        let is_quoted = |quote| text.starts_with(quote) && text.ends_with(quote);
        if text.contains('\n') {
            Some("it has several lines, and all of them count")
        } else if is_quoted('"') || is_quoted('\'') {
            Some("it is in quotes, and they count")
        } else if text.contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}', '\u{2013}']) {
            Some("it has curly quotes or dashes, which an editor may have put in")
        } else if text.contains(['\u{200b}', '\u{200e}', '\u{ad}', BYTE_ORDER_MARK]) {
            Some("it has invisible characters, and they count")
        } else {
            None
        }
    }
}
