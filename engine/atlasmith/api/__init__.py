"""The public interface: it holds the state, and forwards to the packages below."""
