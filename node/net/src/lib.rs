//! The HTTP server and client plumbing that FastSet's processes share.
