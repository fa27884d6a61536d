// Command hello is an MCP server on stdio, for the tests of go:// packages.
package main

import (
	"encoding/json"
	"io"
	"log"
	"os"
)

type object = map[string]any

type request struct {
	ID     json.RawMessage
	Method string
	Params struct {
		Name      string
		Arguments struct{ Name string }
	}
}

func main() {
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		var r request
		if err := in.Decode(&r); err == io.EOF {
			return
		} else if err != nil {
			log.Fatal(err)
		}
		if r.ID == nil || r.Method == "" {
			continue
		}
		member, value := answer(r)
		if err := out.Encode(object{"jsonrpc": "2.0", "id": r.ID, member: value}); err != nil {
			log.Fatal(err)
		}
	}
}

func answer(r request) (member string, value object) {
	switch r.Method {
	case "initialize":
		return "result", object{
			"protocolVersion": "2025-11-25",
			"capabilities":    object{"tools": object{}},
			"serverInfo":      object{"name": "hello", "version": "1.0.0"},
		}
	case "ping":
		return "result", object{}
	case "tools/list":
		schema := object{"type": "object", "properties": object{"name": object{"type": "string"}}}
		return "result", object{"tools": []object{{"name": "hello", "description": "Greets.", "inputSchema": schema}}}
	case "tools/call":
		if r.Params.Name != "hello" {
			return "error", object{"code": -32602, "message": "Unknown tool"}
		}
		name := r.Params.Arguments.Name
		if name == "" {
			name = "world"
		}
		return "result", object{"content": []object{{"type": "text", "text": "Hello, " + name}}}
	default:
		return "error", object{"code": -32601, "message": "Method not found"}
	}
}
