//! Text that people save and read. Signed bytes never pass through here.

use std::borrow::Cow;

/// Why a file is not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    #[error("line {line} is not UTF-8 (byte {byte:#04x}): save the file as UTF-8")]
    NotUtf8 { line: usize, byte: u8 },
    #[error("the file looks like UTF-16 but is damaged: save it as UTF-8")]
    BadUtf16,
    #[error("the file holds NUL characters, so it is UTF-32 or not text: save it as UTF-8")]
    Nul,
}

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => return Err(TextError::Nul),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let (good, bad) = bytes.split_at(error.valid_up_to());
            TextError::NotUtf8 { line: good.split(|&byte| byte == b'\n').count(), byte: bad[0] }
        })?,
    };
    if text.contains('\0') {
        return Err(TextError::Nul);
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(TextError::BadUtf16) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| TextError::BadUtf16)
}

/// Whether a character could hide or reorder the text around it, or command a terminal. Line feed and tab do not.
pub fn is_deceptive(character: char) -> bool {
    let invisible = matches!(
        character,
        '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}'
            | '\u{feff}' | '\u{fff9}'..='\u{fffb}' | '\u{e0000}'..='\u{e007f}'
    );
    invisible || (character.is_control() && !matches!(character, '\n' | '\t'))
}

/// A stranger's text made safe to show: each deceptive character is written as `\u{…}`.
pub fn visible(text: &str) -> Cow<'_, str> {
    if !text.contains(is_deceptive) {
        return text.into();
    }
    let shown = |c: char| if is_deceptive(c) { c.escape_unicode().to_string() } else { c.to_string() };
    text.chars().map(shown).collect()
}
