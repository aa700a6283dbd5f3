//! The OpenAPI schemas of the types that are strings in JSON.

use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, Type},
};

use crate::{Address, Digest, Leaf, Signature, decimal::Decimal};

macro_rules! text_schema {
    ($name:ty, $description:literal, $pattern:literal, $example:expr) => {
        impl ToSchema for $name {}

        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                let text = ObjectBuilder::new().schema_type(Type::String).pattern(Some($pattern));
                text.description(Some($description)).examples([$example.to_string()]).into()
            }
        }
    };
}

text_schema!(
    Address,
    "An account or a template, in bech32m. It may be all in upper case, but is signed in lower case.",
    "^(fs1[02-9ac-hj-np-z]{59}|FS1[02-9AC-HJ-NP-Z]{59})$",
    crate::SecretKey::from_seed([1; 32]).address()
);
text_schema!(Digest, "A SHA-256 hash in hex.", "^[0-9a-fA-F]{64}$", Digest::of(b"example"));
text_schema!(
    Signature,
    "An Ed25519 signature in hex.",
    "^[0-9a-fA-F]{128}$",
    crate::SecretKey::from_seed([1; 32]).sign("example")
);
text_schema!(Decimal, "A whole number as a string, as it may be above 2^53.", "^(0|[1-9][0-9]*)$", 3);
text_schema!(
    Leaf,
    "A leaf of a state's tree: `{address} {balance} {nonce} {last id}` for an account, or \
     `{key in hex} {SHA-256 of the value}` for one of SETL's rows.",
    "^(fs1[02-9ac-hj-np-z]{59} [0-9]+ [0-9]+|[0-9a-f]*) [0-9a-f]{64}$",
    Leaf::Account { address: crate::SecretKey::from_seed([1; 32]).address(), balance: 997, nonce: 0, last_id: None }
);
