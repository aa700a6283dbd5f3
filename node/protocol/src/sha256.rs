//! SHA-256, by whichever of two libraries is quicker on this processor.

use sha2::{Digest, Sha256};

/// The hash of the parts, joined with nothing between them.
pub(crate) fn hash(parts: &[&[u8]]) -> [u8; 32] {
    #[cfg(target_arch = "x86_64")]
    if !std::arch::is_x86_feature_detected!("sha") {
        return hash_by_ring(parts);
    }
    hash_by_sha2(parts)
}

fn hash_by_sha2(parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Sha256::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().into()
}

/// Without the processor's SHA instructions, `sha2` has only portable code, and `ring` has vector code.
#[cfg(target_arch = "x86_64")]
fn hash_by_ring(parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = ring::digest::Context::new(&ring::digest::SHA256);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finish().as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn both_libraries_agree_wherever_the_bytes_are_cut() {
        let bytes: Vec<u8> = (0..=200).collect();
        for length in 0..=bytes.len() {
            let whole = &bytes[..length];
            for cut in 0..=length {
                assert_eq!(hash_by_ring(&[&whole[..cut], &whole[cut..]]), hash_by_sha2(&[whole]));
            }
        }
    }
}
