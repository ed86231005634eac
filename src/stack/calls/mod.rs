//! The calls of a [`Stack`](super::Stack) beyond driving it and opening connections, by subject.

mod addresses;
mod connections;
mod datagrams;
mod requests;
