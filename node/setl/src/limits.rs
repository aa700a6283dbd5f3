//! Every limit on SETL text and on a run. All are part of validity, so every validator must use the same ones.

/// The length of any SETL text. A message has the lower limit of [`fastset_protocol::MAX_CLAIMS_BYTES`].
pub const TEXT_BYTES: usize = 1 << 20;
/// How deep brackets, prefix operators and `if` statements may nest. When running, the `if`s of all calls count together.
pub const NESTING: usize = 64;
/// How deep the tree of an expression may be. Each term of `a + b + c` is one level.
pub const TREE_DEPTH: usize = 200;
/// How deep sets, lists, maps and code may nest inside a value.
pub const VALUE_DEPTH: usize = 32;
/// The size of one value: its bytes, and 16 for each of its parts.
pub const VALUE_BYTES: u64 = 1 << 20;
/// How many blocks and pieces of applied code may be running at once.
pub const CALL_DEPTH: usize = 16;
/// How many maps one type may mention.
pub const MAP_DEPTH: usize = 4;
/// The length of a name.
pub const NAME_BYTES: usize = 128;
/// The most fields and parameters of a template together; and the most blocks, and parameters of one block.
pub const MEMBERS: usize = 256;
/// An `Int` literal is at most 2 to this power.
pub const LITERAL_BITS: usize = 256;
/// The size of a product.
pub const PRODUCT_BITS: usize = 4096;
/// The size of the result of `+` and `-`, and of the right side of `+=` and `-=`. What a field accumulates has no limit.
pub const SUM_BITS: usize = 16_384;
/// The work of one message or query, in units of roughly a nanosecond.
pub const WORK: u64 = 50_000_000;
/// The steps that the independence checker spends on one template or contract before it answers "unproved".
pub const CHECKER_STEPS: u64 = 400_000;
