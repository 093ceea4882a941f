//! Numbers with units and bounds, for `#[serde(with = "...")]`.
//!
//! Every number has an upper bound, so that arithmetic on settings cannot overflow.

use std::fmt::{self, Display};
use std::time::Duration;

use bytesize::ByteSize;
use serde::de::{self, Deserializer, Unexpected, Visitor};
use serde::{Serialize, Serializer};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

// Bounds of a `Time` are in milliseconds.
pub const SECOND: u64 = 1000;
pub const DAY: u64 = 86_400 * SECOND;
pub const YEAR: u64 = 365 * DAY;

/// Bytes from `MIN` to `MAX`: `"2GiB"`, `"500MB"` or a bare number.
pub struct Size<const MIN: u64, const MAX: u64>;

impl<const MIN: u64, const MAX: u64> Size<MIN, MAX> {
    pub fn serialize<S: Serializer>(bytes: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&size_text(*bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        let expected = r#"a size such as "256KiB" or "2GiB""#;
        let (bytes, text) = read(deserializer, expected, |text| text.parse::<ByteSize>().ok())?;
        within(bytes.as_u64(), &text, MIN, MAX, size_text)
    }
}

/// A `Size` that is a power of two.
pub struct PowerOfTwo<const MIN: u64, const MAX: u64>;

impl<const MIN: u64, const MAX: u64> PowerOfTwo<MIN, MAX> {
    pub fn serialize<S: Serializer>(bytes: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        Size::<MIN, MAX>::serialize(bytes, serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        let bytes = Size::<MIN, MAX>::deserialize(deserializer)?;
        if bytes.is_power_of_two() {
            return Ok(bytes);
        }
        Err(de::Error::custom(format_args!(
            "{} is not a power of two; the next one is {:?}",
            size_text(bytes),
            size_text(bytes.next_power_of_two())
        )))
    }
}

/// A duration from `MIN` to `MAX` milliseconds: `"500ms"`, `"10m"`, `"1h 30m"`.
pub struct Time<const MIN: u64, const MAX: u64>;

/// A wait that cannot be switched off.
pub type Timeout = Time<1, DAY>;

impl<const MIN: u64, const MAX: u64> Time<MIN, MAX> {
    pub fn serialize<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&time_text(*time))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        let expected = r#"a duration such as "500ms", "30s", "10m", "2h" or "7d""#;
        let (time, text) = read(deserializer, expected, duration)?;
        let [min, max] = [MIN, MAX].map(Duration::from_millis);
        within(time, &text, min, max, time_text)
    }
}

fn duration(text: &str) -> Option<Duration> {
    // humantime reads "10M" as ten months, which nobody who types it here means.
    if text.is_empty() || text.contains('M') {
        return None;
    }
    // Its own sum of the terms panics when their fractions carry into an overflow.
    let same_term = |one: &u8, next: &u8| !one.is_ascii_alphabetic() || next.is_ascii_alphabetic();
    let mut terms = text.as_bytes().chunk_by(same_term);
    terms.try_fold(Duration::ZERO, |sum, term| {
        sum.checked_add(humantime::parse_duration(str::from_utf8(term).ok()?).ok()?)
    })
}

/// A whole number from `MIN` to `MAX`.
pub struct Count<const MIN: u32, const MAX: u32>;

impl<const MIN: u32, const MAX: u32> Count<MIN, MAX> {
    pub fn serialize<T: Serialize, S: Serializer>(
        count: &T,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        count.serialize(serializer)
    }

    pub fn deserialize<'de, T, D>(deserializer: D) -> Result<T, D::Error>
    where
        T: TryFrom<i128, Error: Display>,
        D: Deserializer<'de>,
    {
        let (count, text) = read(deserializer, "a whole number", |text| text.parse().ok())?;
        let count = within(count, &text, MIN.into(), MAX.into(), |bound: i128| {
            bound.to_string()
        })?;
        T::try_from(count).map_err(de::Error::custom)
    }
}

/// A fraction from 0 to 1, written `"10%"`. Kept to a millionth, so that it prints as it was read.
pub struct Percent;

impl Percent {
    pub fn serialize<S: Serializer>(fraction: &f64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}%", (fraction * 1e6).round() / 1e4))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
        let parse = |text: &str| text.strip_suffix('%')?.trim_end().parse().ok();
        let (percent, text) = read(deserializer, r#"a percentage such as "10%""#, parse)?;
        let percent = within(percent, &text, 0.0, 100.0, |bound: f64| format!("{bound}%"))?;
        Ok((percent * 1e4).round() / 1e6)
    }
}

/// The weight of a moving average's newest sample. At zero the average would never move.
pub struct Weight;

impl Weight {
    pub fn serialize<S: Serializer>(weight: &f64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(*weight)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
        let (weight, text) = read(deserializer, "a number such as 0.2", |text| {
            text.parse().ok()
        })?;
        within(weight, &text, 0.001, 1.0, |bound: f64| bound.to_string())
    }
}

/// A multiplier from 1 to `MAX`.
pub struct Factor<const MAX: u32>;

impl<const MAX: u32> Factor<MAX> {
    pub fn serialize<S: Serializer>(factor: &f64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(*factor)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
        let (factor, text) = read(deserializer, "a number such as 4", |text| text.parse().ok())?;
        within(factor, &text, 1.0, MAX.into(), |bound: f64| {
            bound.to_string()
        })
    }
}

/// The exact size in the largest binary unit that divides it.
pub fn size_text(bytes: u64) -> String {
    [(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")]
        .into_iter()
        .find(|(unit, _)| bytes >= *unit && bytes.is_multiple_of(*unit))
        .map_or_else(
            || format!("{bytes}B"),
            |(unit, name)| format!("{}{name}", bytes / unit),
        )
}

/// The exact duration, in days at most: humantime's months and years are not whole days.
pub fn time_text(time: Duration) -> String {
    let days = time.as_secs() / 86_400;
    let rest = time - Duration::from_secs(days * 86_400);
    match (days, rest.is_zero()) {
        (0, _) => humantime::format_duration(rest).to_string(),
        (_, true) => format!("{days}d"),
        (_, false) => format!("{days}d {}", humantime::format_duration(rest)),
    }
}

fn within<T: PartialOrd + Copy, E: de::Error>(
    value: T,
    text: &str,
    min: T,
    max: T,
    show: impl Fn(T) -> String,
) -> Result<T, E> {
    if (min..=max).contains(&value) {
        return Ok(value);
    }
    let (min, max) = (show(min), show(max));
    Err(E::custom(format_args!(
        "{text} is out of range: it must be from {min} to {max}"
    )))
}

/// Parses a string or a number, and returns it with its text.
fn read<'de, T, D: Deserializer<'de>>(
    deserializer: D,
    expected: &'static str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<(T, String), D::Error> {
    let text = deserializer.deserialize_any(Scalar { expected })?;
    match parse(&text) {
        Some(value) => Ok((value, text)),
        None => Err(de::Error::invalid_value(
            Unexpected::Other(&format!("{text:?}")),
            &expected,
        )),
    }
}

/// Takes numbers and strings alike, since flags and variables have only strings.
struct Scalar {
    expected: &'static str,
}

impl Visitor<'_> for Scalar {
    type Value = String;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<String, E> {
        Ok(text.trim().to_owned())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_of_a_duration_add_up_and_never_overflow() {
        for (text, milliseconds) in [("0", 0), ("1h30m", 5_400_000), ("1 s 1000µs", 1001)] {
            assert_eq!(duration(text), Some(Duration::from_millis(milliseconds)));
        }
        for text in ["", "1h 30", "s", "18446744073709551615s 1000ms"] {
            assert_eq!(duration(text), None, "{text}");
        }
    }
}
