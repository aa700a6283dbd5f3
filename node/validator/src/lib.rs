//! A FastSet validator: its synchronous core, its store and its server.
