package engine

import (
	"context"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/explain"
)

// Why follows the named queue's debts downstream, and says what its messages
// wait for and what would fix it. It scans no backlog.
func (e *Engine) Why(ctx context.Context, queueName string) (graph.Explanation, error) {
	return explain.Queue(ctx, e, queueName)
}

// WhyMessage says where the message with this id is, in the named queue or
// downstream of it, and who is owed for it. It reads through those queues and
// their histories until it finds the message. If it does not, Message is nil.
func (e *Engine) WhyMessage(ctx context.Context, queueName, id string) (graph.Explanation, error) {
	return explain.Message(ctx, e, queueName, id)
}
