// Proposes a value to a yolmt cluster, or waits for one, with nothing but the generated stubs.
//
//	go run . ENDPOINT,ENDPOINT,... NAME [VALUE]
package main

import (
	"context"
	"fmt"
	"log"
	"math/rand"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	yolmtv1 "yolmt/gen/yolmt/v1"
)

type member = yolmtv1.ConsensusServiceClient

// withFailover tries the members in turn for about 30 s. Every call is safe to repeat on any
// member, and the deadline of each attempt gets past a member that hangs.
func withFailover(members []member, call func(context.Context, member) error) (err error) {
	for attempt, start := 0, time.Now(); time.Since(start) < 30*time.Second; attempt++ {
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		err = call(ctx, members[attempt%len(members)])
		cancel()
		switch status.Code(err) {
		case codes.Unavailable, codes.DeadlineExceeded, codes.ResourceExhausted:
			time.Sleep(time.Duration(50+rand.Intn(100)) * time.Millisecond)
		default:
			return err
		}
	}
	return err
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 && len(os.Args) != 4 {
		log.Fatalf("usage: %s ENDPOINT,ENDPOINT,... NAME [VALUE]", os.Args[0])
	}
	var members []member
	for _, endpoint := range strings.Split(os.Args[1], ",") {
		connection, err := grpc.Dial(endpoint, grpc.WithInsecure())
		if err != nil {
			log.Fatal(err)
		}
		defer connection.Close()
		members = append(members, yolmtv1.NewConsensusServiceClient(connection))
	}

	name := os.Args[2]
	err := withFailover(members, func(ctx context.Context, m member) error {
		if len(os.Args) == 3 {
			response, err := m.AwaitDecision(ctx, &yolmtv1.AwaitDecisionRequest{Instance: name})
			if err == nil {
				fmt.Printf("decided %q\n", response.GetDecision().GetValue())
			}
			return err
		}
		response, err := m.Propose(ctx, &yolmtv1.ProposeRequest{Instance: name, Value: []byte(os.Args[3])})
		if err == nil {
			fmt.Printf("decided %q, chosen: %t\n", response.GetDecision().GetValue(), response.GetChosen())
		}
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
}
