package httpapi

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

func (a *API) attach(c *call) error {
	var request wire.ConsumerRequest
	if err := c.user.Check(access.Consume, c.queue()); err != nil {
		return err
	}
	if err := readJSON(c, &request); err != nil {
		return err
	}
	config, err := request.Config(c.user.Name)
	if err = cmp.Or(err, a.Guard.CheckConsume(c.user, c.queue(), config)); err != nil {
		return err
	}
	consumer, err := a.Consumers.Attach(c.ctx, c.queue(), config)
	if err != nil {
		return err
	}
	c.w.Header().Set("Location", "/v1/consumers/"+consumer.ID())
	return reply(c, http.StatusCreated, consumer.Reply(), nil)
}

// onConsumer admits only the consumer's owner, and only while they may consume its queue.
func (a *API) onConsumer(h func(*call, *wire.Consumer) error) func(*call) error {
	return func(c *call) error {
		consumer, err := a.Consumers.Get(c.ctx, c.r.PathValue("id"), c.user.Name)
		if err != nil {
			return err
		}
		if err := c.user.Check(access.Consume, consumer.Queue()); err != nil {
			return err
		}
		return h(c, consumer)
	}
}

func describeConsumer(c *call, consumer *wire.Consumer) error {
	return reply(c, http.StatusOK, consumer.Reply(), nil)
}

func closeConsumer(c *call, consumer *wire.Consumer) error {
	forget := parameter(c, "forget", units.ParseBool)
	switch {
	case c.badQuery != nil:
		return c.badQuery
	case forget:
		return c.done(consumer.Delete(c.ctx))
	}
	return c.done(consumer.Close())
}

func (a *API) deliveries(c *call, consumer *wire.Consumer) error {
	if c.r.Method == http.MethodHead { // it would take deliveries and show none
		refuseMethod(c.w, c.r, http.MethodGet)
		return nil
	}
	wait, count := parameter(c, "wait", units.ParseDuration), parameter(c, "count", parsePositive)
	if c.badQuery != nil {
		return c.badQuery
	}
	ctx, stop := c.waiting()
	defer stop()
	taken, err := consumer.Poll(ctx, wait, count, maxBatchBytes)
	if err != nil && !errors.Is(err, context.Canceled) {
		return err
	}
	// During the wait the caller may have left, or lost the right.
	if err := cmp.Or(c.ctx.Err(), a.stillConsumes(c, consumer)); err != nil {
		for _, d := range taken {
			_ = d.Return() // it fails only when the consumer has ended, which returns them too
		}
		return err
	}
	return reply(c, http.StatusOK, wire.NewDeliveries(taken, consumer.Missed()), nil)
}

func (a *API) stillConsumes(c *call, consumer *wire.Consumer) error {
	user, err := authenticate(a.Users, c.r)
	if err != nil {
		return err
	}
	return user.Check(access.Consume, consumer.Queue())
}

func parsePositive(text string) (int, error) {
	n, err := units.ParseCount(text)
	if err == nil && n == 0 {
		err = errors.New("0 is not valid: use 1 or more")
	}
	return int(n), err
}

func (a *API) settle(verb string) func(*call, *wire.Consumer) error {
	read := readJSON[wire.SettleRequest]
	if verb == wire.VerbForward {
		read = readMessages[wire.SettleRequest]
	}
	return func(c *call, consumer *wire.Consumer) error {
		var request wire.SettleRequest
		if err := read(c, &request); err != nil {
			return err
		}
		settlement, err := request.Settlement(verb)
		if err != nil {
			return err
		}
		for i := range settlement.Publish {
			c.passTrace(&settlement.Publish[i].Message)
		}
		if err := a.Guard.CheckForward(c.ctx, c.user, settlement.Publish); err != nil {
			return err
		}
		receipts, err := consumer.Settle(c.ctx, settlement)
		if verb != wire.VerbForward {
			return c.done(err)
		}
		return reply(c, http.StatusOK, wire.ForwardReply{Receipts: append([]queue.Receipt{}, receipts...)}, err)
	}
}

func setConsumerCredit(c *call, consumer *wire.Consumer) error {
	window, err := c.credit()
	if err != nil {
		return err
	}
	return c.done(consumer.SetCredit(c.ctx, window))
}

func (c *call) credit() (int, error) {
	var request struct {
		Credit *int `json:"credit"`
	}
	if err := readJSON(c, &request); err != nil {
		return 0, err
	}
	if request.Credit == nil || *request.Credit < 0 || *request.Credit > credit.Max {
		return 0, queue.ErrInvalid.Withf(`credit is missing or not valid: send {"credit": N}, with N from 0 to 65,536`)
	}
	return *request.Credit, nil
}
