package natsapi

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// replyMargin is room in a reply for what is not measured: brackets, counts and the headers of the NATS server.
const replyMargin = 256

func (s *Service) attach(ctx context.Context, u *access.User, name string, body []byte) (*wire.Consumer, error) {
	var wish wire.ConsumerRequest
	if err := wire.ParseJSON(body, &wish); err != nil {
		return nil, err
	}
	config, err := wish.Config(u.Name)
	if err != nil {
		return nil, err
	}
	if err := s.Guard.CheckConsume(u, name, config); err != nil {
		return nil, err
	}
	return s.Consumers.Attach(ctx, name, config)
}

func (s *Service) consumer(ctx context.Context, u *access.User, id string) (*wire.Consumer, error) {
	c, err := s.Consumers.Get(ctx, id, u.Name)
	if err != nil {
		return nil, err
	}
	return c, u.Check(access.Consume, c.Queue())
}

func (s *Service) consume(r *request) error {
	if r.reply == "" {
		return errNoReply()
	}
	c, err := s.attach(r.ctx(), r.user, r.name, r.data)
	if err != nil {
		return err
	}
	return sendJSON(r, c.Reply())
}

func errNoReply() error {
	return queue.ErrInvalid.Withf("this call needs a reply subject: send it as a request")
}

// poll returns the deliveries that fit one reply, up to most. The first may not fit.
func (s *Service) poll(r *request, most int) (*wire.Consumer, []*edge.Delivery, error) {
	wish := wire.FetchRequest{Count: most}
	if err := wire.ParseJSON(r.data, &wish); err != nil {
		return nil, nil, err
	}
	if r.reply == "" {
		return nil, nil, errNoReply()
	}
	if most != 0 && wish.Count != most {
		return nil, nil, queue.ErrInvalid.Withf("next answers with one delivery: use fetch for more")
	}
	c, err := s.consumer(r.ctx(), r.user, r.name)
	if err != nil {
		return nil, nil, err
	}
	ds, err := c.Poll(s.serving, time.Duration(wish.Wait), wish.Count, s.replyRoom())
	return c, ds, err
}

func (s *Service) replyRoom() int { return int(s.nc.MaxPayload()) - replyMargin }

func (s *Service) fetch(r *request) error {
	c, ds, err := s.poll(r, 0)
	if err != nil {
		return err
	}
	answer := wire.NewDeliveries(ds, c.Missed())
	if len(ds) == 1 && wire.JSONSize(&ds[0].Message) > s.replyRoom() {
		first, body := &answer.Deliveries[0], ds[0].Body
		first.Body = []byte{}
		envelope, err := json.Marshal(answer)
		if err != nil {
			return err
		}
		first.Body = s.firstPart(c, ds[0], (s.replyRoom()-len(envelope))/4*3)
		if len(first.Body) < len(body) {
			first.BodyBytes = len(body)
		}
	}
	return sendJSON(r, answer)
}

func (s *Service) next(r *request) error {
	c, ds, err := s.poll(r, 1)
	if err != nil {
		return err
	}
	if len(ds) == 0 {
		r.send(nil, nil)
		return nil
	}
	d := ds[0]
	header := nats.Header(wire.NATSHeader(&d.Message))
	header.Set(wire.HeaderTag, wire.Tag(d.Tag).String())
	header.Set(wire.HeaderAttempt, strconv.Itoa(d.Attempt))
	part := s.firstPart(c, d, s.replyRoom()-(&nats.Msg{Header: header}).Size())
	if len(part) < len(d.Body) {
		header.Set(wire.HeaderBodyBytes, strconv.Itoa(len(d.Body)))
	}
	r.send(header, part)
	return nil
}

// firstPart returns as much of d's body as there is room for, and keeps the body if that is not all.
func (s *Service) firstPart(c *wire.Consumer, d *edge.Delivery, room int) []byte {
	if len(d.Body) == 0 {
		return []byte{}
	}
	if len(d.Body) <= room {
		return d.Body
	}
	s.bodies.put(bodyKey{c.ID(), wire.Tag(d.Tag)}, d.Body)
	return d.Body[:max(room, 0)]
}

func (s *Service) body(r *request) error {
	var wish wire.BodyRequest
	if err := wire.ParseJSON(r.data, &wish); err != nil {
		return err
	}
	c, err := s.consumer(r.ctx(), r.user, r.name)
	if err != nil {
		return err
	}
	part, err := s.bodies.part(bodyKey{c.ID(), wish.Tag}, wish.Offset, s.replyRoom())
	if err == nil {
		r.send(nil, part)
	}
	return err
}

func (s *Service) settle(r *request, verb string) error {
	var wish wire.SettleRequest
	if err := wire.ParseJSON(r.data, &wish); err != nil {
		return err
	}
	settlement, err := wish.Settlement(verb)
	if err != nil {
		return err
	}
	c, err := s.consumer(r.ctx(), r.user, r.name)
	if err != nil {
		return err
	}
	if err := s.Guard.CheckForward(r.ctx(), r.user, settlement.Publish); err != nil {
		return err
	}
	receipts, err := c.Settle(r.ctx(), settlement)
	if err != nil {
		return err
	}
	if verb != wire.VerbExtend {
		s.bodies.drop(func(key bodyKey) bool { return key.consumer == c.ID() && slices.Contains(wish.Tags, key.tag) })
	}
	if verb == wire.VerbForward {
		return sendJSON(r, wire.ForwardReply{Receipts: append([]queue.Receipt{}, receipts...)})
	}
	return sendJSON(r, nothing{})
}

func (s *Service) closeConsumer(r *request) error {
	c, err := s.Consumers.Get(r.ctx(), r.name, r.user.Name)
	if err != nil {
		return err
	}
	s.bodies.drop(func(key bodyKey) bool { return key.consumer == c.ID() })
	if err := c.Close(); err != nil {
		return err
	}
	return sendJSON(r, nothing{})
}

type bodyKey struct {
	consumer string
	tag      wire.Tag
}

type keptBody struct {
	key  bodyKey
	body []byte
}

// A bodyStore keeps the bodies that did not fit a reply, until they are settled or newer ones push them out.
type bodyStore struct {
	mu     sync.Mutex
	bodies []keptBody // oldest first
}

const (
	maxKeptBodies    = 1024
	maxKeptBodyBytes = 128 << 20
)

func (b *bodyStore) put(key bodyKey, body []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bodies = append(b.bodies, keptBody{key, body})
	size := 0
	for i, kept := range slices.Backward(b.bodies) {
		if size += len(kept.body); size > maxKeptBodyBytes || len(b.bodies)-i > maxKeptBodies {
			b.bodies = slices.Delete(b.bodies, 0, i+1)
			return
		}
	}
}

func (b *bodyStore) drop(unwanted func(bodyKey) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bodies = slices.DeleteFunc(b.bodies, func(kept keptBody) bool { return unwanted(kept.key) })
}

func (b *bodyStore) part(key bodyKey, offset, most int) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.IndexFunc(b.bodies, func(kept keptBody) bool { return kept.key == key })
	if i < 0 {
		return nil, queue.ErrStaleDelivery.Withf("the rest of delivery %s is not kept: return the delivery, and fetch it again", key.tag)
	}
	body := b.bodies[i].body
	if offset < 0 || offset > len(body) {
		return nil, queue.ErrInvalid.Withf("offset %d is not valid: use 0 to %d", offset, len(body))
	}
	return body[offset:min(offset+most, len(body))], nil
}
