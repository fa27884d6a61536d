# Two real servers behind one endpoint. With several servers, each tool is exposed as SERVER_TOOL.
servers:
  everything:
    command: npx
    args: [-y, "@modelcontextprotocol/server-everything@2026.8.31"]
  files:
    command: npx
    args: [-y, "@modelcontextprotocol/server-filesystem@2026.8.31", files]
    # This server would replace that folder with whatever roots a client names.
    may_ask: []

# With a policy, whatever it does not permit is hidden and refused.
policy:
  files: [policy.cedar]
