//! Numbers and times as people read them.

use std::{
    fmt::Display,
    time::{SystemTime, UNIX_EPOCH},
};

use jiff::Timestamp;

/// A decimal with its thousands apart: `1,234,567`.
pub(crate) fn grouped(number: impl Display) -> String {
    let number = number.to_string();
    let digits = number.trim_start_matches('-');
    let mut text = String::from(if digits.len() < number.len() { "−" } else { "" });
    for (place, digit) in digits.chars().enumerate() {
        if place > 0 && (digits.len() - place).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// About three significant digits, for an axis or a tile: `950`, `12.3k`, `4.5e21`.
pub(crate) fn compact(number: f64) -> String {
    let trimmed = |number: f64| {
        let decimals = [100.0, 10.0].iter().filter(|&&bound| number < bound).count();
        let text = format!("{number:.decimals$}");
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
    };
    let mut scaled = number;
    for suffix in ["", "k", "M", "B", "T"] {
        if scaled < 999.5 {
            return trimmed(scaled) + suffix;
        }
        scaled /= 1000.0;
    }
    format!("{number:.1e}").replace(".0e", "e")
}

/// A count with its noun: `1 vote`, `2 votes`.
pub(crate) fn counted(count: impl Display, noun: &str) -> String {
    let count = grouped(count);
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

pub(crate) fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// A length of time in its largest whole unit.
pub(crate) fn duration(length_ms: u64) -> String {
    match length_ms {
        0 => "<1 ms".to_owned(),
        1..1000 => format!("{length_ms} ms"),
        1000..60_000 => format!("{} s", length_ms / 1000),
        60_000..3_600_000 => format!("{} min", length_ms / 60_000),
        3_600_000..172_800_000 => format!("{} h", length_ms / 3_600_000),
        _ => format!("{} days", grouped(length_ms / 86_400_000)),
    }
}

pub(crate) fn relative(time_ms: u64, now_ms: u64) -> String {
    match time_ms.abs_diff(now_ms) {
        0..1000 => "just now".to_owned(),
        apart_ms if time_ms < now_ms => format!("{} ago", duration(apart_ms)),
        apart_ms => format!("in {}", duration(apart_ms)),
    }
}

/// The time in UTC, by a `strftime` pattern. A sender may sign a time that no calendar holds.
pub(crate) fn utc(time_ms: u64, pattern: &str) -> String {
    let time = i64::try_from(time_ms).ok().and_then(|time_ms| Timestamp::from_millisecond(time_ms).ok());
    time.map_or_else(|| format!("{time_ms} ms after 1970"), |time| time.strftime(pattern).to_string())
}

pub(crate) fn iso(time_ms: u64) -> String {
    utc(time_ms, "%Y-%m-%dT%H:%M:%S%.3fZ")
}

pub(crate) fn full_time(time_ms: u64) -> String {
    utc(time_ms, "%Y-%m-%d %H:%M:%S UTC")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers() {
        assert_eq!(["0", "999", "1000", "-123456"].map(grouped), ["0", "999", "1,000", "−123,456"]);
        assert_eq!(grouped(u128::MAX), "340,282,366,920,938,463,463,374,607,431,768,211,455");
        let compacted = [0.0, 0.25, 100.0, 999.9, 12_340.0, 1e24].map(compact);
        assert_eq!(compacted, ["0", "0.25", "100", "1k", "12.3k", "1e24"]);
    }

    #[test]
    fn times() {
        assert_eq!(
            [0, 59_500, 125_000].map(|time_ms| relative(time_ms, 60_000)),
            ["1 min ago", "just now", "in 1 min"]
        );
        assert_eq!(iso(1_766_190_000_007), "2025-12-20T00:20:00.007Z");
        assert_eq!(full_time(u64::MAX), "18446744073709551615 ms after 1970");
    }
}
