// Everything that the demonstration server offers...
permit (principal, action, resource in MCP::"everything");

// ...except the tool that prints its environment.
@id("no-environment")
forbid (principal, action, resource == Tool::"get-env");

// Files may be read, and not changed.
permit (principal, action == Action::"call_tool", resource in MCP::"files")
when { resource has readOnlyHint && resource.readOnlyHint };

// A rule about arguments: the tool stays listed, and each call is judged.
@id("no-shouting")
forbid (principal, action == Action::"call_tool", resource == Tool::"echo")
when { context has arg_message && context.arg_message like "*!!!*" };
