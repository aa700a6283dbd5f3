//! Bech32m (BIP 350) for the one prefix and length that addresses have.
//!
//! Every node reads or writes several addresses for each message, and the `bech32` crate, which handles any length and
//! any checksum, took a twentieth of its time. A test holds this code to that crate.

/// A kind and 32 bytes.
pub(crate) const BYTES: usize = 33;
pub(crate) const TEXT_LENGTH: usize = 62;
const START: &[u8; 3] = b"fs1";
/// Each symbol stands for five bits. The data has one bit of padding, and the checksum follows it.
const DATA_SYMBOLS: usize = 53;
const ALPHABET: &[u8; 32] = b"qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const NO_SYMBOL: u8 = u8::MAX;
/// What the remainder of a text with a good checksum is.
const GOOD_REMAINDER: u32 = 0x2bc8_30a3;
const GENERATOR: [u32; 5] = [0x3b6a_57b2, 0x2650_8e6d, 0x1ea1_19fa, 0x3d42_33dd, 0x2a14_62b3];

/// The symbol that each character of either case stands for.
const SYMBOLS: [u8; 256] = {
    let mut symbols = [NO_SYMBOL; 256];
    let mut symbol = 0;
    while symbol < ALPHABET.len() {
        symbols[ALPHABET[symbol] as usize] = symbol as u8;
        symbols[ALPHABET[symbol].to_ascii_uppercase() as usize] = symbol as u8;
        symbol += 1;
    }
    symbols
};

const SYMBOL_COUNT: usize = TEXT_LENGTH - START.len();

/// One step of the checksum, as the standard gives it.
const fn absorb(remainder: u32, symbol: u8) -> u32 {
    let mut next = (remainder & 0x1ff_ffff) << 5 ^ symbol as u32;
    let mut bit = 0;
    while bit < GENERATOR.len() {
        next ^= GENERATOR[bit] * (remainder >> (25 + bit) & 1);
        bit += 1;
    }
    next
}

const fn absorb_zeros(remainder: u32, count: usize) -> u32 {
    if count == 0 { remainder } else { absorb_zeros(absorb(remainder, 0), count - 1) }
}

/// The checksum is linear. So this has what each symbol in each place adds to the remainder, whatever the others are.
static TERMS: [[u32; ALPHABET.len()]; SYMBOL_COUNT] = {
    let mut terms = [[0; ALPHABET.len()]; SYMBOL_COUNT];
    let mut entry = 0;
    while entry < SYMBOL_COUNT * ALPHABET.len() {
        let place = entry / ALPHABET.len();
        let symbol = entry % ALPHABET.len();
        terms[place][symbol] = absorb_zeros(symbol as u32, SYMBOL_COUNT - 1 - place);
        entry += 1;
    }
    terms
};

fn remainder_of(symbols: &[u8]) -> u32 {
    // The prefix counts as the high bits of its letters, a zero, and their low bits.
    const PREFIX: u32 = absorb(absorb(absorb(absorb(absorb(1, b'f' >> 5), b's' >> 5), 0), b'f' & 31), b's' & 31);
    let terms = TERMS.iter().zip(symbols).map(|(terms, &symbol)| terms[usize::from(symbol) % ALPHABET.len()]);
    terms.fold(const { absorb_zeros(PREFIX, SYMBOL_COUNT) }, |sum, term| sum ^ term)
}

/// In lower case.
pub(crate) fn encode(bytes: &[u8; BYTES]) -> [u8; TEXT_LENGTH] {
    let mut padded = [0; 35];
    padded[..BYTES].copy_from_slice(bytes);
    let mut text = [0; TEXT_LENGTH];
    let (start, symbols) = text.split_at_mut(START.len());
    start.copy_from_slice(START);
    // Five bytes make eight symbols.
    for (bytes, symbols) in padded.as_chunks::<5>().0.iter().zip(symbols.as_chunks_mut::<8>().0) {
        let bits = bytes.iter().fold(0u64, |bits, &byte| bits << 8 | u64::from(byte));
        *symbols = std::array::from_fn(|index| (bits >> (35 - 5 * index)) as u8 & 31);
    }
    let checksum = remainder_of(symbols) ^ GOOD_REMAINDER;
    for (index, symbol) in symbols[DATA_SYMBOLS..].iter_mut().rev().enumerate() {
        *symbol = (checksum >> (5 * index)) as u8 & 31;
    }
    symbols.iter_mut().for_each(|symbol| *symbol = ALPHABET[usize::from(*symbol) % ALPHABET.len()]);
    text
}

/// The bytes of a text that starts with the prefix, if it is all of one case and has a good checksum.
pub(crate) fn decode(text: &[u8; TEXT_LENGTH]) -> Option<[u8; BYTES]> {
    let has = |is_wanted: fn(&u8) -> bool| text.iter().fold(false, |found, character| found | is_wanted(character));
    let symbols: [u8; SYMBOL_COUNT] = std::array::from_fn(|index| SYMBOLS[usize::from(text[START.len() + index])]);
    let mixes_cases = has(u8::is_ascii_lowercase) && has(u8::is_ascii_uppercase);
    // With a padding bit of one, a second text would name the same account.
    let is_padded = symbols[DATA_SYMBOLS - 1] & 1 == 0;
    let is_well_formed = is_padded && !mixes_cases && !symbols.contains(&NO_SYMBOL);
    let mut padded = [0; 35];
    for (bytes, symbols) in padded.as_chunks_mut::<5>().0.iter_mut().zip(symbols.as_chunks::<8>().0) {
        let bits = symbols.iter().fold(0u64, |bits, &symbol| bits << 5 | u64::from(symbol));
        bytes.copy_from_slice(&bits.to_be_bytes()[3..]);
    }
    padded.first_chunk().copied().filter(|_| is_well_formed && remainder_of(&symbols) == GOOD_REMAINDER)
}

#[cfg(test)]
mod tests {
    use bech32::{Bech32m, ByteIterExt, Fe32, Fe32IterExt, Hrp, primitives::decode::CheckedHrpstring};

    use super::*;
    use crate::Digest;

    fn by_the_crate(text: &[u8; TEXT_LENGTH]) -> Option<[u8; BYTES]> {
        let checked = CheckedHrpstring::new::<Bech32m>(str::from_utf8(text).ok()?).ok()?;
        checked.validate_segwit_padding().ok().filter(|()| checked.hrp().to_lowercase() == "fs")?;
        Vec::from_iter(checked.byte_iter()).try_into().ok()
    }

    #[test]
    fn it_agrees_with_the_bech32_crate_on_addresses_and_on_every_change_of_one_character() {
        let prefix = Hrp::parse("fs").unwrap();
        for seed in 0..=255u8 {
            let mut bytes = [seed; BYTES];
            bytes[1..].copy_from_slice(&Digest::of(&[seed]).0);
            let text = encode(&bytes);
            assert_eq!(text, bech32::encode::<Bech32m>(prefix, &bytes).unwrap().as_bytes());
            let upper = text.map(|character| character.to_ascii_uppercase());
            assert_eq!([decode(&text), decode(&upper)], [Some(bytes); 2]);
            for (mut changed, index) in
                [text, upper].into_iter().flat_map(|text| (3..TEXT_LENGTH).map(move |i| (text, i)))
            {
                changed[index] = seed;
                assert_eq!(decode(&changed), by_the_crate(&changed));
            }
            assert_eq!(decode([b"Fs", &text[2..]].concat().first_chunk().unwrap()), None);

            let mut symbols = Vec::from_iter(bytes.into_iter().bytes_to_fes());
            symbols[DATA_SYMBOLS - 1] += Fe32::P;
            let padded = Vec::from_iter(symbols.into_iter().with_checksum::<Bech32m>(&prefix).bytes());
            assert_eq!(decode(padded.first_chunk().unwrap()), None);
        }
    }
}
