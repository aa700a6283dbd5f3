//! Reading what was typed or pasted into the search box.

use fastset_protocol::{Address, AddressError, Digest, text::is_deceptive};

const ID_DIGITS: usize = 64;
const ADDRESS_CHARS: usize = 62;
const MIN_ID_PREFIX_DIGITS: usize = 4;
const BECH32_ALPHABET: &str = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";

#[derive(Debug, PartialEq)]
pub(super) enum Query {
    Id(Digest),
    Address(Address),
    /// It has the length of an address, or more, and is none.
    BadAddress(AddressError),
    /// A lane and a nonce.
    Place(Address, u64),
    IdPart(Part),
    AddressPart(Part),
    Name,
}

/// The start of an id or address and perhaps its end, as pages abbreviate them.
#[derive(Debug, PartialEq)]
pub(super) struct Part {
    start: String,
    end: String,
}

impl Part {
    pub(super) fn fits(&self, whole: &impl ToString) -> bool {
        let whole = whole.to_string();
        whole.starts_with(&self.start) && whole.ends_with(&self.end)
    }

    /// The starts, in whole bytes, of the ids that can fit.
    pub(super) fn id_prefixes(&self) -> Vec<Vec<u8>> {
        let (bytes, spare_bits) = pack(self.start.chars().filter_map(|digit| digit.to_digit(16)), 4);
        let with_last = |low: u8| {
            let mut prefix = bytes.clone();
            prefix.last_mut().into_iter().for_each(|last| *last |= low);
            prefix
        };
        (0..1 << spare_bits).map(with_last).collect()
    }

    /// The least bytes of an address that can fit.
    pub(super) fn least_address(&self) -> Vec<u8> {
        let symbols = self.start.chars().skip("fs1".len()).map_while(|symbol| BECH32_ALPHABET.find(symbol));
        let mut bytes = pack(symbols.map(|symbol| symbol as u32), 5).0;
        bytes.truncate(33);
        bytes
    }
}

/// Symbols of `width` bits as bytes, and how many bits of the last byte are left over.
fn pack(symbols: impl Iterator<Item = u32>, width: u32) -> (Vec<u8>, usize) {
    let bits: Vec<u8> = symbols.flat_map(|symbol| (0..width).rev().map(move |bit| (symbol >> bit & 1) as u8)).collect();
    let byte = |bits: &[u8]| bits.iter().enumerate().fold(0, |byte, (place, bit)| byte | bit << (7 - place));
    (bits.chunks(8).map(byte).collect(), bits.len().next_multiple_of(8) - bits.len())
}

/// The text without what pasting adds: spaces, quotes and invisible characters.
pub(super) fn clean(text: &str) -> String {
    let is_wrapping = |character: char| character.is_whitespace() || "\"'`“”‘’<>()[],;".contains(character);
    text.replace(is_deceptive, "").trim_matches(is_wrapping).to_owned()
}

impl Query {
    pub(super) fn parse(cleaned: &str) -> Self {
        // A mail or a terminal may have broken the line anywhere.
        let text = cleaned.replace(char::is_whitespace, "").to_ascii_lowercase();
        let words = cleaned.split(|character: char| !character.is_ascii_alphanumeric());
        let within = || words.map(str::to_ascii_lowercase).find_map(|word| Self::whole(&word));
        Self::whole(&text).or_else(|| Self::place(&text)).or_else(within).unwrap_or_else(|| Self::partial(&text))
    }

    fn whole(word: &str) -> Option<Self> {
        let id = word.strip_prefix("0x").unwrap_or(word).parse().map(Self::Id);
        id.ok().or_else(|| word.parse().map(Self::Address).ok())
    }

    fn place(text: &str) -> Option<Self> {
        let (lane, nonce) = text.split_once([':', '#'])?;
        Some(Self::Place(lane.parse().ok()?, nonce.parse().ok()?))
    }

    fn partial(text: &str) -> Self {
        let (start, end) = text.split_once('…').or_else(|| text.split_once("...")).unwrap_or((text, ""));
        let digits = start.strip_prefix("0x").unwrap_or(start);
        let is_hex = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let part = |start: &str| Part { start: start.to_owned(), end: end.to_owned() };
        match start.parse::<Address>() {
            Err(error) if start.starts_with("fs1") && start.len() >= ADDRESS_CHARS => Self::BadAddress(error),
            _ if start.starts_with("fs1") => Self::AddressPart(part(start)),
            _ if is_hex && (MIN_ID_PREFIX_DIGITS..ID_DIGITS).contains(&digits.len()) => Self::IdPart(part(digits)),
            _ => Self::Name,
        }
    }
}

#[cfg(test)]
mod tests {
    use fastset_protocol::Kind;

    use super::*;
    use crate::parts::{short_address, short_id};

    fn read(text: &str) -> Query {
        Query::parse(&clean(text))
    }

    #[test]
    fn an_id_or_address_is_found_however_it_was_pasted() {
        let (id, address) = (Digest::of(b"a"), Address::new(Kind::Contract, [7; 32]));
        for (whole, expected) in [(id.to_string(), Query::Id(id)), (address.to_string(), Query::Address(address))] {
            let (upper, (start, end)) = (whole.to_uppercase(), whole.split_at(30));
            let forms = [
                format!(" \u{feff}“{upper}”\r\n"),
                format!("{start}\n  {}", end.to_uppercase()),
                format!("https://example.org:8080/v1/x/{whole}/certificate?wait=5#top"),
                format!("see {whole}."),
            ];
            forms.iter().for_each(|form| assert_eq!(read(form), expected, "{form}"));
        }
        assert_eq!(read(&format!("0X{id}")), Query::Id(id));
        assert_eq!(read(&format!("{address} : 12")), Query::Place(address, 12));
        assert_eq!(read(&address.to_string().replace("fs1q", "fs1p")), Query::BadAddress(AddressError::Checksum));
        assert_eq!([read("Acorn"), read("abc"), read("")], [Query::Name, Query::Name, Query::Name]);
    }

    #[test]
    fn every_prefix_leads_to_its_whole() {
        let id = Digest::of(b"a");
        let address = Address::new(Kind::Instance, id.0);
        let starts = |whole: String, least: usize| (least..whole.len()).map(move |length| whole[..length].to_owned());
        for start in starts(id.to_string(), MIN_ID_PREFIX_DIGITS).chain([short_id(&id)]) {
            let Query::IdPart(part) = read(&start) else { panic!("{start}") };
            assert!(part.fits(&id) && part.id_prefixes().iter().any(|prefix| id.0.starts_with(prefix)), "{start}");
        }
        for start in starts(address.to_string(), 3).chain([short_address(&address)]) {
            let Query::AddressPart(part) = read(&start) else { panic!("{start}") };
            assert!(part.fits(&address) && part.least_address()[..] <= address.to_bytes()[..], "{start}");
        }
    }
}
