"""The decentralized methods: the paper's plots, growth with the graph, and a CNN against DDP."""
