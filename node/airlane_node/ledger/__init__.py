"""The signed log and the state that it describes, as the authority and every node keep them."""
