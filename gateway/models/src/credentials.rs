//! Keeping secrets out of an error that quotes what a user gave.

use fastset_protocol::SecretKey;

const MASK: &str = "***";

/// The text, or a mask if it has the form of a key's seed.
pub fn hide_key(text: &str) -> &str {
    if text.trim().trim_start_matches("0x").parse::<SecretKey>().is_ok() { MASK } else { text }
}

/// The text with the user, the password and the query of each URL masked, even if the URL is malformed.
///
/// A password may hold any character, so all that stands between a line's first `://` and its last `@` is masked.
pub fn hide_credentials(text: &str) -> String {
    text.split('\n').map(|line| hide_passwords(&hide_queries(&hide_user(line)))).collect::<Vec<_>>().join("\n")
}

fn hide_user(line: &str) -> String {
    let Some(end) = line.rfind('@') else { return line.to_owned() };
    let before = &line[..end];
    let start = match before.find("://") {
        Some(scheme_end) => scheme_end + "://".len(),
        None => {
            let word = before.rsplit([' ', '"', '\'', '`']).next().unwrap_or_default();
            if !word.contains(':') {
                return line.to_owned();
            }
            end - word.len()
        }
    };
    // An `@` in a query hides the `?` that would have had the rest masked.
    let rest = if before[start..].contains('=') { after_word(&line[end..]) } else { &line[end..] };
    [&line[..start], MASK, rest].concat()
}

fn hide_queries(line: &str) -> String {
    let hide = |word: &str| match word.split_once('?').filter(|(url, _)| url.contains("://")) {
        Some((url, query)) => [url, "?", MASK, after_word(query)].concat(),
        None => word.to_owned(),
    };
    line.split(' ').map(hide).collect::<Vec<_>>().join(" ")
}

/// Masks `password=…`, as in libpq's other form of address, to the end of the line.
fn hide_passwords(line: &str) -> String {
    const KEY: &str = "password=";
    match line.to_ascii_lowercase().find(KEY) {
        Some(start) => [&line[..start + KEY.len()], MASK].concat(),
        None => line.to_owned(),
    }
}

/// What follows the first word, with the punctuation that closes it.
fn after_word(text: &str) -> &str {
    let word = text.split(' ').next().unwrap_or_default();
    &text[word.trim_end_matches(['"', '\'', '`', ':', ',']).len()..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_masked_and_the_rest_is_kept() {
        for (text, shown) in [
            ("cannot use 'https://me:secret@host/x' here", "cannot use 'https://***@host/x' here"),
            ("postgres://me:se/c r@e#t@host:1/db", "postgres://***@host:1/db"),
            ("\"me:secret@host:8080\" is no URL", "\"***@host:8080\" is no URL"),
            ("`https://host/?token=secret`: bad", "`https://host/?***`: bad"),
            ("'postgres://host/db?password=sec@ret' found", "'postgres://***' found"),
            ("host=db Password=secret", "host=db Password=***"),
            ("see https://example.org:9100\nor me@example.org?", "see https://example.org:9100\nor me@example.org?"),
        ] {
            assert_eq!(hide_credentials(text), shown);
        }
    }
}
